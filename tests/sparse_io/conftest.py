import warnings

import pytest

from sparse_io import DataWarning


@pytest.fixture(autouse=True)
def _unexpected_notes_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        yield


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def save(content, name="events.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture(scope="session")
def cells():
    """A tensor's nonzeros as {labels: value}."""

    def cells(X):
        labels = [index[column] for index, column in zip(X.labels, X.coords.T, strict=True)]
        return dict(zip(zip(*labels, strict=True), X.values.tolist(), strict=True))

    return cells
