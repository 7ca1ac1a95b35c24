import io

import numpy as np
import pytest

from sparse_io import InvalidDataError, output_format, write


def test_a_buffer_is_not_written_to():
    with pytest.raises(InvalidDataError, match="path of a file to write"):
        write(np.eye(2), io.BytesIO())


def test_only_endings_that_can_be_written_are_recommended():
    with pytest.raises(InvalidDataError, match=r"End it in \.csv, \.tsv or \.xlsx\.$"):
        output_format("a.txt", None, ["csv", "tsv", "xlsx"])
    with pytest.raises(InvalidDataError, match=r"\.csv or \(for the Tensor Toolbox.*\.txt"):
        output_format("a.dat", None, ["csv", "pyttb"])
