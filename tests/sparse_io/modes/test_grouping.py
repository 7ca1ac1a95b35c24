import ipaddress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_io import DataWarning, InvalidDataError, from_events


def groups(values, unit, **options):
    """Each value's label, and the mode's labels."""
    df = pd.DataFrame({"row": range(len(values)), "x": values})
    X = from_events(df, ["row", f"x:{unit}"], **options)
    return X.labels[1][X.coords[:, 1]].tolist(), X.labels[1].tolist()


@given(st.lists(st.ip_addresses(v=4), min_size=1), st.integers(0, 32))
def test_networks_are_those_of_the_standard_library(addresses, bits):
    networks = [ipaddress.ip_network((address, bits), strict=False) for address in addresses]
    expected = list(map(str, networks)), list(map(str, sorted(set(networks))))
    assert groups(list(map(str, addresses)), f"/{bits}") == expected


def test_ways_to_write_addresses():
    values = ["010.001.002.003", "::ffff:10.1.2.9", "10.1.2.128/25", "2001:DB8:1:2::1"]
    assert groups(values, "/24")[1] == ["10.1.2.0/24", "2001:db8:1:2::/64"]
    assert groups(values, "/8/48")[1] == ["10.0.0.0/8", "2001:db8:1::/48"]


@pytest.mark.parametrize(
    ("unit", "values", "starts"),
    [
        ("100", [0, 99, 100, -1], [0, 0, 100, -100]),
        ("0.1", [0.3, 0.29, 0.7], [0.3, 0.2, 0.7]),
        ("0.1", np.float32([0.7, 0.9]), [0.7, 0.9]),
        ("0,18,65", [-1, 0, 17.5, 18, 99], [-np.inf, 0, 0, 18, 65]),
        ("log2", [0, 1, 3, 4, 2**40 - 1, -3], [0, 1, 2, 4, 2**39, -4]),
        ("log10", [999, 1000, 0.05], [100, 1000, 0.01]),
        ("10", ["12,5", "1.234,5"], [10, 1230]),
    ],
)
def test_a_numbers_label_is_the_start_of_its_bin(unit, values, starts):
    assert groups(values, unit) == (starts, sorted(set(starts)))


@pytest.mark.parametrize(
    ("unit", "good", "bad", "kind"),
    [("/24", "10.0.0.1", "10.0.0.256", "an IP address"), ("log2", "3", "n/a", "a finite number")],
)
def test_a_value_of_another_kind_is_an_error_or_a_reported_drop(unit, good, bad, kind):
    with pytest.raises(InvalidDataError, match=f"not {kind} in 1 of 2 rows.*{bad}.*missing="):
        groups([good, bad], unit)
    with pytest.warns(DataWarning, match="Dropped 1 of 2 rows"):
        assert len(groups([good, bad], unit, missing="drop")[0]) == 1


def test_a_width_with_a_decimal_comma_is_refused():
    with pytest.raises(InvalidDataError, match=r"width as 0\.5, and two edges as 0,5\.0"):
        groups(["0,2", "1,2"], "0,5")
    assert groups(["0,2", "1,2"], "0.5") != groups(["0,2", "1,2"], "0,5.0")


@pytest.mark.parametrize("unit", ["/129", "0", "-5", "5,1", "nan"])
def test_bad_units(unit):
    with pytest.raises(InvalidDataError, match="unknown unit"):
        groups([1], unit)
