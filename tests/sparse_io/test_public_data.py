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
    with pytest.warns(DataWarning, match='174 rows from as early as 1979.*start="1998-11-13"'):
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


def test_every_other_sample_tensor(shared_data):
    for names, options, shape, nnz in [
        ("pyttb/tensor.tns", {}, (3, 3, 3), 27),
        ("pyttb/matrix.tns", {"format": "pyttb"}, (4, 2), 8),
        ("mat/sptensor_synthdata.mat", {}, (15, 15, 6), 88),
        ("pycp_apr/subs.mat pycp_apr/vals_count.mat", {}, (10, 30, 40), 100),
        ("sparten/10x10x10/tensor.txt", {}, (10, 10, 10), 892),
        ("sparten/100x100x100/tensor.txt.gz", {}, (100, 100, 100), 37_081),
        ("sparten/regression/sptensor_one_based_index.tns", {}, (5, 4, 3), 18),
        ("sparten/regression/sptensor_zero_based_index.tns", {}, (5, 4, 3), 18),
        ("sparten/regression/sptensor_zero_slice.tns", {}, (5, 4, 3), 14),
        ("genten/B_matrix.txt", {}, (3, 2), 6),
        ("matrix_market/seurat_counts.mtx", {}, (240, 80), 4814),
        ("matrix_market/cellranger3.mtx.gz", {}, (5, 5), 8),
        ("matrix_market/jgl009.mtx", {}, (9, 9), 50),
        ("matrix_market/lund_a.mtx", {}, (147, 147), 2449),
        ("matrix_market/pores_1.mtx", {}, (30, 30), 180),
    ]:
        X = read([shared_data / "formats" / name for name in names.split()], **options)
        assert (names, X.shape, X.nnz) == (names, shape, nnz)


@pytest.mark.parametrize("part", ["train", "test"])
def test_pycp_aprs_sample(shared_data, part):
    path, dense = shared_data / "formats/pycp_apr/TOY.npz", np.zeros((10, 10, 10, 10))
    with np.load(path) as arrays:
        np.add.at(dense, tuple(arrays[f"{part}_coords"].T), arrays[f"{part}_count"])
    np.testing.assert_array_equal(read(path, variable=part).to_dense(), dense)


@pytest.mark.parametrize(
    ("name", "shape", "nnz"),
    [("pyttb/sptensor_0_based.tns", (5, 4, 3), 18), ("genten/C_sptensor.txt", (4, 3, 2), 5)],
)
def test_unmarked_zero_based_tensors(shared_data, name, shape, nnz):
    with pytest.warns(DataWarning, match="0-based"):
        X = read(shared_data / "formats" / name)
    assert (X.shape, X.nnz) == (shape, nnz)


@pytest.mark.parametrize(
    ("name", "shape"),
    [("aminoacids", (5, 201, 61)), ("ORL", (400, 1024)), ("swimmer", (32, 32, 256))],
)
def test_matlabs_dense_arrays(shared_data, name, shape):
    assert read(shared_data / f"dense/{name}.mat").shape == shape


@pytest.mark.parametrize(("name", "rows"), [("conn.log", 360), ("conn.json.log", 50)])
def test_zeek_logs(shared_data, name, rows):
    X = read(shared_data / "formats/zeek" / name, ["id.orig_h:/24", "id.resp_p", "ts:minute"])
    assert X.values.sum() == rows


def test_a_zeek_log_with_added_labels(shared_data):
    path = shared_data / "network/iot23_34-1_conn.log.labeled.gz"
    X = read(path, ["id.orig_h", "id.resp_h", "id.resp_p", "ts:hour"])
    assert (occupied(X), X.nnz, X.values.sum()) == ((2, 49, 10, 25), 250, 23_145)
    assert read(path, ["label", "proto"]).to_dense().sum(axis=1).tolist() == [1923, 21_222]
