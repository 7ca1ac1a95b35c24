from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from sparse_io import DataWarning, from_events, read

FLIGHTS = "tensors/nycflights13_events.parquet"
QUICKSTART = "quickstart/nyc_departures_2013_jan_feb.csv.gz"
FLOWS = "network/stanford_ipasn_flows.csv.gz"
WORDS = "publications/dblp_vis_author_word_year.csv.gz"
PAPERS = "publications/dblp_vis_authorships.csv.gz"


def occupied(X):
    """The shape without empty slices, as the data sets' descriptions give it."""
    return tuple(np.count_nonzero(np.bincount(column)) for column in X.coords.T)


@pytest.mark.parametrize(
    ("name", "modes", "count", "shape", "nnz", "total"),
    [
        (QUICKSTART, "carrier dest sched_dep:day", None, (16, 94, 59), 12_645, 50_173),
        (FLOWS, "l_ipn r_asn date:day", "f", (10, 2005, 92), 20_803, 1_953_698),
        (PAPERS, "author venue year", None, (18_903, 6, 42), 36_094, 42_546),
        (WORDS, "author word year", "count", (18_884, 2344, 42), 248_626, 258_326),
        (
            FLIGHTS,
            "dest sched_dep:hour_of_day sched_dep:day",
            None,
            (105, 20, 365),
            199_613,
            336_776,
        ),
    ],
)
def test_event_tables(shared_data, name, modes, count, shape, nnz, total):
    alike = pytest.warns(DataWarning, match="'CuiXia Ma' and 'Cuixia Ma'")
    with alike if "author" in modes else nullcontext():
        X = read(shared_data / name, modes.split(), count)
    assert (occupied(X), X.nnz, X.values.sum()) == (shape, nnz, total)


def test_flights_without_a_tail_number(shared_data):
    with pytest.warns(DataWarning, match="Dropped 2,512 of 336,776 rows"):
        X = read(shared_data / FLIGHTS, ["tailnum", "dest", "sched_dep:day"], missing="drop")
    assert (X.shape, X.nnz) == ((4043, 104, 365), 312_541)


def test_enron(shared_data, cells):
    path, modes = shared_data / "email/enron_events.csv.gz", ["sender", "receiver", "time:day"]
    df = pd.read_csv(path, parse_dates=["time"])
    expected = df.groupby(["sender", "receiver", df.time.dt.floor("D")]).size()
    assert cells(read(path, modes)) == expected.to_dict()
    X = from_events(df[df.time.dt.year > 1979], modes)
    assert (occupied(X), X.nnz) == ((181, 184, 981), 25_905)


def test_darpa(shared_data):
    path = shared_data / "network/darpa1998_connections.csv.gz"
    with pytest.warns(DataWarning, match="Dropped 10 of 4,554,344 rows.*07/32/1998"):
        X = read(path, ["src", "dst", "time:hour"], bad_dates="drop")
    assert (occupied(X), X.nnz) == ((9484, 23_398, 960), 233_839)


def test_uber(shared_data):
    X = read(shared_data / "tensors/uber_2014q2/uber_2014q2.tns.gz")
    assert (X.shape, X.nnz, X.values.sum()) == ((91, 24, 883, 1406), 1_381_379, 1_880_795)
    assert X.labels[1].tolist() == list(range(24))


@pytest.mark.parametrize(
    ("name", "shape", "nnz"),
    [
        ("frostt/small.tns", (2, 3, 2), 6),
        ("frostt/small4.tns", (2, 2, 3, 3), 8),
        ("pyttb/sptensor.tns", (5, 4, 3), 18),
        ("tensor_toolbox/sptensor_small.tns", (3, 3, 3), 3),
    ],
)
def test_tensors_from_other_software(shared_data, name, shape, nnz):
    X = read(shared_data / "formats" / name)
    assert (X.shape, X.nnz) == (shape, nnz)


def test_a_tensor_whose_last_mode_alone_is_zero_based(shared_data):
    with pytest.warns(DataWarning, match="mode3 .* 0-based"):
        X = read(shared_data / "formats/frostt/small4_zeroidx.tns")
    assert (X.shape, X.nnz) == ((2, 2, 3, 3), 8)
