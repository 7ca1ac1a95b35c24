"""URLs, on an S3 server and a web server that these tests start on the loopback address."""

import gzip
import http.server
import io
import logging
import os
import shutil
import sys
import threading
import traceback
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pytest
from moto.server import ThreadedMotoServer

from poissontf._cli import main
from sparse_io import FileOptions, InvalidDataError, SparseTensor, open_input, read, write
from sparse_io._files import without_secrets
from sparse_io._reading import remote

MODES, XY, PQ = ["a", "b"], b"a,b\nx,y\n", b"a,b\np,q\n"
BOTH = {("x", "y"): 1, ("p", "q"): 1}


@pytest.fixture(scope="module")
def s3():
    """The only store that s3fs can reach from here, with made-up credentials."""
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        patch.setenv("no_proxy", "127.0.0.1")
        options = {"endpoint_url": endpoint, "key": "dummy", "secret": "dummy"}
        patch.setitem(fsspec.config.conf, "s3", options)
        # Another instance than the library's, so that writing does not refresh its listings.
        store = fsspec.filesystem("s3", skip_instance_cache=True)
        store.mkdir("logs")
        yield store
    server.stop()


@pytest.fixture
def put(s3, tmp_path):
    """Stores objects in a new folder, and gives its URL."""

    def put(objects):
        s3.pipe({f"logs/{tmp_path.name}/{key}": content for key, content in objects.items()})
        return f"s3://logs/{tmp_path.name}"

    return put


def test_files_folders_and_patterns(put, cells):
    folder = put({"1.csv": XY, "old/2.csv.gz": gzip.compress(PQ), "_SUCCESS": b"", "old/": b""})
    for ending in "", "/", "/*", "/**", "/**/*.csv*":
        assert cells(read(folder + ending, MODES)) == BOTH
    for ending in "/1.csv", "/?.csv", "/[0-9].csv":
        assert cells(read(folder + ending, MODES)) == {("x", "y"): 1}
    assert cells(read([f"{folder}/old", io.BytesIO(XY)], MODES)) == BOTH
    with pytest.raises(InvalidDataError, match=rf"{folder}/1\.csv is named twice"):
        read([f"{folder}/*.csv", f"{folder}/1.csv"], MODES)


def test_names_that_tell_no_format_or_look_like_a_pattern(put, cells):
    folder = put({"a[1].log": XY, "a1.log": PQ})
    assert cells(read(f"{folder}/*.log", MODES)) == BOTH
    assert cells(read(f"{folder}/a[1].log", MODES)) == {("x", "y"): 1}


def test_a_second_reading_sees_new_objects(put, cells):
    folder = put({"1.csv": XY})
    assert read(folder, MODES).nnz == 1
    put({"2.csv": PQ})
    assert cells(read(folder, MODES)) == BOTH


def test_partitions_archives_and_tensors(s3, put, tmp_path, cells):
    df = pd.DataFrame({"year": [2020, 9, 9], "site": ["a/b", "a/b", "c"], "who": list("xyx")})
    df.to_parquet(tmp_path / "set", partition_cols=["year", "site"])
    for kind in "zip", "tar", "gztar":
        shutil.make_archive(tmp_path / "set", kind, tmp_path / "set")
    write(SparseTensor([[0, 1]], [3], (1, 2), [["a"], [7, 9]]), tmp_path / "x.tns")
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    folder = put({str(path.relative_to(tmp_path)): path.read_bytes() for path in files})
    for name in "set", "set/year=*/*/*.parquet", "set.zip", "set.tar", "set.tar.gz":
        assert cells(read(f"{folder}/{name}", list(df))) == df.value_counts().to_dict()
    assert cells(read(f"{folder}/x.tns")) == {("a", 9): 3}
    assert read(f"zip://year=9::{folder}/set.zip", ["site", "who"]).nnz == 2


def test_links_in_a_store(save, tmp_path, cells):
    (tmp_path / "logs").mkdir()
    save(XY, "logs/1.csv")
    (tmp_path / "logs/2.csv").symlink_to(save(PQ))
    (tmp_path / "old").mkdir()
    (tmp_path / "logs/old").symlink_to(tmp_path / "old")
    with pytest.warns(UserWarning, match="logs/old, a link to a folder"):
        assert cells(read(f"file://{tmp_path}/logs", MODES)) == BOTH


@pytest.fixture
def small_blocks(monkeypatch):
    """The numbers of the blocks that are fetched."""
    fetched, fetch = [], remote._fetch_block
    monkeypatch.setattr(remote, "_START_BYTES", 1000)
    monkeypatch.setattr(remote, "_BLOCK_BYTES", 40_000)
    monkeypatch.setattr(remote, "_fetch_block", lambda f, k: fetched.append(k) or fetch(f, k))
    return fetched


def test_large_objects_are_read_by_ranges(put, cells, small_blocks):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"a": rng.integers(0, 3, 99_000), "b": 1, "unused": rng.random(99_000)})
    wide, text = df.to_parquet(), df[MODES].to_csv(index=False).encode()
    folder = put({"x.parquet": wide, "x.csv": text})
    expected = df[MODES].value_counts().to_dict()
    assert cells(read(f"{folder}/x.parquet", MODES)) == expected
    assert len(small_blocks) * remote._BLOCK_BYTES < len(wide) / 3
    assert cells(read(f"{folder}/x.csv", MODES)) == expected


def test_an_object_that_is_replaced_is_refused(put, small_blocks):
    url = put({"x.csv": XY + b"x,y\n" * 90_000}) + "/x.csv"
    with open_input(url, FileOptions()) as files:
        put({"x.csv": PQ + b"p,q\n" * 90_000})
        with pytest.raises(InvalidDataError, match=r"x\.csv changed while it was read"):
            list(files.tables()[0].batches([0]))


def test_what_is_missing_or_refused(put):
    folder = put({"1.csv": XY})
    for url in f"{folder}/2.csv", f"{folder}/*.tsv", "s3://no-such-bucket/1.csv":
        with pytest.raises(FileNotFoundError) as caught:
            read(url, MODES)
        assert caught.value.filename == url
    anonymous = {"anon": True, "key": None, "secret": None}
    with (
        pytest.raises(PermissionError, match=r"Access is refused.*credentials.*1\.csv"),
        open_input(f"{folder}/1.csv", FileOptions(storage_options=anonymous)),
    ):
        pass


def test_a_protocol_that_is_unknown_or_lacks_its_package(monkeypatch):
    with pytest.raises(InvalidDataError, match="no URL that fsspec knows"):
        read("nosuch://logs/1.csv", MODES)
    missing = {"class": "no_such_package.Store", "err": "Install no_such_package"}
    monkeypatch.setitem(sys.modules["fsspec.registry"].known_implementations, "lacking", missing)
    with pytest.raises(ImportError, match=r"lacking://logs/1\.csv needs.*Install no_such_package"):
        read("lacking://logs/1.csv", MODES)


class Pages(http.server.BaseHTTPRequestHandler):
    """Serves no ranges and no HEAD, as simple servers and signed URLs do not."""

    def do_GET(self):
        path, _, query = self.path.partition("?")
        content = PQ if "page=2" in query else XY
        self.send_response({"/secret.csv": 403, "/gone.csv": 404}.get(path, 200))
        self.send_header("Content-Length", str(len(content) + (path == "/cut.csv")))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *unused):
        pass


@pytest.fixture(scope="module")
def web():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Pages) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://ann:hunter2@127.0.0.1:{server.server_port}"
        server.shutdown()


def test_pages_that_differ_in_their_query(web, cells, caplog):
    with caplog.at_level(logging.INFO, "sparse_io"):
        X = read([f"{web}/log.csv?key=hunter2&page={page}" for page in (1, 2)], MODES)
    assert cells(X) == BOTH
    assert "log.csv?***" in caplog.text
    assert "hunter2" not in caplog.text


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        ("log.csv", InvalidDataError, "no column 'c'"),
        ("secret.csv", PermissionError, "HTTP status 403"),
        ("gone.csv", FileNotFoundError, "No such file"),
        ("cut.csv", OSError, "Cannot be read"),
    ],
)
def test_errors_show_no_secret(web, name, kind, message):
    url = f"{web}/{name}?signature=hunter2"
    with pytest.raises(kind, match=message) as caught:
        read(url, ["a", "c"])
    assert name in str(caught.value)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("sftp://ann:p@ss/w r:d@host:22/x.csv", "sftp://***@host:22/x.csv"),
        ("https://token@host/x.csv?abc", "https://***@host/x.csv?***"),
        ("https://ann:pa#s?s@host/x.csv", "https://***@host/x.csv"),
        ("https://ann:pw@host/x?to=a@b&sig=abc", "https://***@host/x?***"),
        ("zip://a.csv::az://logs/x.zip?sig=abc", "zip://a.csv::az://logs/x.zip?***"),
        ("http://host:8080/ann@x.org.mbox", None),
        ("s3://logs/day=?/site=a/ann@x.org", None),
    ],
)
def test_what_counts_as_a_secret(url, shown):
    assert without_secrets(url) == (shown or url)


def test_the_command_line(put, web, tmp_path, capsys):
    model, page = str(tmp_path / "m.ptf"), str(tmp_path / "r.html")
    logs = [put({"2.csv": PQ}), f"{web}/log.csv?key=hunter2"]
    assert main(["convert", *logs, str(tmp_path / "x.csv"), "--modes", *MODES]) == 0
    assert (tmp_path / "x.csv").read_text().split() == ["a,b,count", "p,q,1", "x,y,1"]
    for refused in (
        ["fit", *logs, "--modes", *MODES, "--rank", "1", "-o", logs[1]],
        ["watch", str(tmp_path / "state"), logs[1], "--modes", *MODES],
        ["report", logs[1], "-o", page],
    ):
        assert main(refused) == 2
        message = capsys.readouterr().err
        assert "log.csv?*** is a URL" in message
        assert "hunter2" not in message
    assert main(["fit", f"{logs[0]}/none.csv", "--rank", "1", "-o", model]) == 2


@pytest.mark.parametrize("ending", ["/x.csv", "/*.csv", ""])
def test_a_file_url_is_guarded_as_its_path_is(save, tmp_path, capsys, ending):
    log = save(XY, "x.csv")
    words = ["convert", f"file://{tmp_path}{ending}", str(log), "--modes", *MODES, "--overwrite"]
    assert (main(words), log.read_bytes()) == (2, XY)
    assert "an input" in capsys.readouterr().err


def test_fit_inspect_and_report_keep_no_secret(web, tmp_path, capsys):
    url, model, page = f"{web}/log.csv?key=hunter2", tmp_path / "m.ptf", tmp_path / "r.html"
    config = tmp_path / "fit.toml"
    config.write_text(f'files = ["{url}"]\nmodes = ["a", "b"]\nrank = 1\n')
    assert main(["fit", "--config", str(config), "-o", str(model)]) == 0
    assert main(["report", str(model), url, "-o", str(page)]) == 0
    assert main(["inspect", url, "--modes", *MODES]) == 0
    assert main(["show", str(model), url]) == 2
    out, err = capsys.readouterr()
    assert "fit 'http://***@" in out
    with zipfile.ZipFile(model) as archive:
        assert "hunter2" not in out + err + page.read_text() + archive.read("model.json").decode()
