"""Folders, archives and streams."""

import gzip
import io
import os
import shutil
import threading
import zipfile

import pandas as pd
import pytest

from sparse_io import DataWarning, InvalidDataError, SparseTensor, read, write

TEXT, MODES = "a,b\nx,é\n", ["a", "b"]


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "logs/old").mkdir(parents=True)
    (tmp_path / "logs/log.csv").write_text(TEXT, "utf-8")
    (tmp_path / "logs/old/log.csv.1.gz").write_bytes(gzip.compress("b,a\né,x\n".encode()))
    (tmp_path / "logs/more.jsonl").write_text('{"b": "\\u00e9", "a": "y"}')
    (tmp_path / "logs/.hidden.csv").write_text(TEXT, "utf-8")
    (tmp_path / "logs/_SUCCESS").touch()
    return tmp_path / "logs"


def test_a_folder_and_its_archive(logs, cells):
    for path in logs, shutil.make_archive(logs, "zip", logs):
        assert cells(read(path, MODES)) == {("x", "é"): 2, ("y", "é"): 1}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("today.log", b"Title\na,b\nz,w\n", r"today\.log looks like a table.*format="),
        ("march.xls", b"\xd0\xcf\x11\xe0", r"march\.xls is an old .*workbook"),
    ],
)
def test_a_file_that_may_hold_events_is_not_passed_over(logs, name, content, message):
    (logs / name).write_bytes(content)
    with pytest.raises(InvalidDataError, match=message):
        read(logs, MODES)


def test_a_path_is_not_counted_twice(logs):
    with pytest.raises(InvalidDataError, match=r"log\.csv is named twice"):
        read([logs, logs / "old/../log.csv"], MODES)


@pytest.mark.parametrize(
    ("name", "copy"),
    [
        ("log.csv.gz", lambda old, new: new.write_bytes(gzip.compress(old.read_bytes()))),
        ("old/log (1).csv", shutil.copy),
        ("link.csv", os.link),
        ("all.zip", lambda old, new: new.write_bytes(zipped(old.read_bytes()))),
    ],
)
def test_a_copy_is_not_counted_twice(logs, name, copy):
    copy(logs / "log.csv", logs / name)
    for given in logs, [logs / "log.csv", logs / name]:
        with pytest.raises(InvalidDataError, match=r"log\.csv.*same content.*Leave one out"):
            read(given, MODES)


def test_long_files_are_compared_to_their_ends(save):
    start = "a,b\n" + "x,y\n" * 300_000
    first, second = save(start + "p,q\n", "1.csv"), save(start + "r,s\n", "2.csv")
    assert read([first, second], MODES).values.sum() == 600_002
    for content, message in (start + "p,q\n", "same content"), (start, "starts with all of"):
        with pytest.raises(InvalidDataError, match=message):
            read([first, second, save(gzip.compress(content.encode()), "1.csv.gz")], MODES)


def test_equal_files_without_rows_or_in_other_partitions_are_no_copies(tmp_path, save):
    for day in "day=1", "day=2":
        (tmp_path / day).mkdir()
        save(TEXT, f"{day}/part.csv")
    for name, content in ("1.csv", b"a,b\n"), ("2.csv", b"a,b\n"):
        save(content, name)
    save(gzip.compress(b"a,b\n"), "day=1/part.csv.gz")
    assert read(tmp_path, MODES).values.tolist() == [2]


def test_a_partitioned_folder_has_its_paths_columns(tmp_path, cells):
    df = pd.DataFrame({"year": [2020, 9, 9], "site": ["a/b", "a/b", "c=d"], "who": list("xyx")})
    df.to_parquet(tmp_path / "set", partition_cols=["year", "site"])
    for modes in ["year", "site"], ["who", "year"]:
        assert cells(read(tmp_path / "set", modes)) == df.groupby(modes).size().to_dict()


def test_a_tensor_finds_its_labels_in_an_archive(tmp_path, cells):
    (tmp_path / "x").mkdir()
    write(SparseTensor([[0, 1]], [3], (1, 2), [["a"], [7, 9]]), tmp_path / "x/x.tns")
    assert cells(read(shutil.make_archive(tmp_path / "x", "zip", tmp_path / "x"))) == {("a", 9): 3}


def test_an_archive_in_an_archive_is_refused(logs, tmp_path):
    with zipfile.ZipFile(tmp_path / "outer.zip", "w") as outer:
        outer.write(shutil.make_archive(logs, "zip", logs), "inner.zip")
    with pytest.raises(InvalidDataError, match="inside an archive"):
        read(tmp_path / "outer.zip", MODES)


@pytest.mark.parametrize(
    "stream",
    [
        io.StringIO(TEXT),
        io.BytesIO(gzip.compress(TEXT.encode("utf-16"))),
        io.BytesIO(pd.DataFrame({"a": ["x"], "b": ["é"]}).to_parquet()),
    ],
    ids=["text", "gzip", "parquet"],
)
def test_an_open_file_is_read_and_left_open(cells, stream):
    assert cells(read(stream, MODES)) == {("x", "é"): 1}
    assert not stream.closed


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe(tmp_path, cells):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=(TEXT, "utf-8"), daemon=True).start()
    assert cells(read(pipe, MODES)) == {("x", "é"): 1}


def test_empty_and_foreign_files_do_not_spoil_a_folder(logs):
    (logs / "part-1.csv").touch()
    (logs / "Thumbs.db").write_bytes(b"\xd0\xcf\x11\xe0")
    (logs / "~$log.xlsx").write_bytes(b"\0")
    (logs / "site.map.csv").write_text("a,b\nz,w\n")
    (logs / "README").write_text("Logs of March, by site.\nAsk the desk.\nKeep for a year.\n")
    with pytest.warns(DataWarning, match=r"Skipped 2 files.*README.*part-1\.csv"):
        assert read(logs, MODES).values.sum() == 4


def test_a_table_that_keeps_replaced_files_is_refused(logs):
    (logs / "_delta_log").mkdir()
    (logs / "_delta_log/0.json").touch()
    with pytest.raises(InvalidDataError, match="Delta Lake"):
        read(logs, MODES)


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", text)
    return buffer.getvalue()


@pytest.mark.parametrize("is_stream", [False, True])
@pytest.mark.parametrize(
    ("suffix", "pack"),
    [
        ("csv", str.encode),
        ("zip", zipped),
        ("zip.gz", lambda text: gzip.compress(zipped(text))),
        ("parquet", lambda text: pd.read_csv(io.StringIO(text)).to_parquet()),
    ],
)
def test_more_files_than_may_be_open_at_once(save, cells, suffix, pack, is_stream):
    resource = pytest.importorskip("resource")
    contents = [pack(f"a,b\nx,y{k}\n") for k in range(60)]
    given = [
        io.BytesIO(c) if is_stream else save(c, f"{k}.{suffix}") for k, c in enumerate(contents)
    ]
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 20, limits[1]))
    try:
        X = read(given, MODES)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert cells(X) == {("x", f"y{k}"): 1 for k in range(60)}
