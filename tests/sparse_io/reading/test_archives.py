"""Tar archives give what their folders give."""

import contextlib
import gzip
import io
import tarfile

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_io import DataWarning, InvalidDataError, SparseTensor, read, write
from sparse_io._files import sources
from sparse_io._reading import archives

MODES, XY, PQ = ["a", "b"], b"a,b\nx,y\n", b"a,b\np,q\n"


def tar(*members, mode="w", **options):
    """Each member is a name with its bytes, or with a type and a link's target."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode, **options) as archive:
        for name, *rest in members:
            header, content = tarfile.TarInfo(name), b""
            if len(rest) == 2:
                header.type, header.linkname = rest
            else:
                content, header.size = rest[0], len(rest[0])
            archive.addfile(header, io.BytesIO(content))
    return buffer.getvalue()


@pytest.mark.parametrize("compression", ["", "gz", "bz2", "xz"])
@pytest.mark.parametrize("format", [tarfile.USTAR_FORMAT, tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_formats_partitions_and_junk(save, cells, compression, format):
    content = tar(
        ("./logs", tarfile.DIRTYPE, ""),
        ("./logs/site=é/z.csv.gz", gzip.compress(XY)),
        ("./logs/site=é/._z.csv.gz", b"\0\5\26\7"),
        ("./logs/PaxHeaders.77/z.csv", b"30 mtime=1,2\n"),
        ("./logs/pipe.csv", tarfile.FIFOTYPE, ""),
        ("/logs/site=b/a.parquet", pd.DataFrame({"a": ["p"]}).to_parquet()),
        mode=f"w:{compression}",
        format=format,
    )
    for given_as in save(content, "logs.bin"), io.BytesIO(content):
        assert cells(read(given_as, ["site", "a"])) == {("é", "x"): 1, ("b", "p"): 1}


@given(st.lists(st.integers(1, 400), min_size=1, max_size=5, unique=True), st.integers(1, 3000))
def test_members_that_span_chunks(cells, sizes, chunk_bytes):
    members = [(f"{-n}.csv", b"a,b\n" + f"x,{n}\n".encode() * n) for n in sizes]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sources, "HEAD_BYTES", 512)
        patch.setattr(sources, "_CHUNK_BYTES", chunk_bytes + 50)
        X = read(io.BytesIO(tar(*members, mode="w:gz")), MODES)
    assert cells(X) == {("x", n): n for n in sizes}


def test_many_members_take_one_pass_and_leave_no_file(save, tmp_path, monkeypatch):
    members = [(f"{k}.csv", f"a,b\nx,{k}\n".encode()) for k in range(50)]
    path, passes = save(tar(*members, mode="w:gz"), "logs.tgz"), []
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(
        archives, "byte_chunks", lambda source: passes.append(1) or sources.byte_chunks(source)
    )
    assert read(path, MODES).nnz == 50
    assert (len(passes), list(tmp_path.iterdir())) == (1, [path])


def test_an_archive_in_a_folder_a_maildir_and_a_tensor(save, tmp_path, cells):
    save(tar(("log.csv", XY), mode="w:gz"), "old.tar.gz")
    save(PQ)
    assert cells(read(tmp_path, MODES)) == {("x", "y"): 1, ("p", "q"): 1}

    message = b"From: al@x.org\nTo: %s@x.org\nDate: Mon, 1 Jan 2024 10:00:00 +0000\n\nHi\n"
    mail = tar(("Mail/cur/1:2,S", message % b"bo"), ("Mail/.Drafts/cur/2", message % b"cy"))
    with pytest.warns(DataWarning, match="draft"):
        X = read(io.BytesIO(mail), ["sender", "recipient"])
    assert cells(X) == {("al@x.org", "bo@x.org"): 1}

    (tmp_path / "x").mkdir()
    write(SparseTensor([[0, 1]], [3], (1, 2), [["a"], [7, 9]]), tmp_path / "x/x.tns")
    files = [(path.name, path.read_bytes()) for path in (tmp_path / "x").iterdir()]
    assert cells(read(io.BytesIO(tar(*files)))) == {("a", 9): 3}


def test_a_linked_file_counts_once_in_each_partition(cells):
    content = tar(
        ("day=1/log.csv", XY),
        ("day=1/log.csv", tarfile.LNKTYPE, "day=1/log.csv"),
        ("day=1/latest.csv", tarfile.SYMTYPE, "log.csv"),
        ("day=2/log.csv", tarfile.LNKTYPE, "./day=1/log.csv"),
        (".store/1", PQ),
        ("day=3/a.csv", tarfile.SYMTYPE, "../.store/1"),
        ("day=3/b.csv", tarfile.SYMTYPE, "a.csv"),
        ("loop", tarfile.SYMTYPE, "loop"),
    )
    with pytest.warns(DataWarning, match="Skipped 3 links"):
        X = read(io.BytesIO(content), ["day", "a"])
    assert cells(X) == {(1, "x"): 1, (2, "x"): 1, (3, "p"): 1}


def test_a_link_to_the_outside_is_not_followed(save):
    content = tar(("a.csv", XY), ("b.csv", tarfile.SYMTYPE, str(save(PQ))))
    with pytest.raises(InvalidDataError, match=r"b\.csv is a link.*tar -h"):
        read(io.BytesIO(content), MODES)


TWO = tar(("1.csv", XY), ("2.csv", PQ))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (tar(("a.csv", XY), ("./a.csv", PQ)), "two files named 'a.csv'"),
        (tar(("a.csv", XY), ("b.csv", XY)), "same content"),
        (tar(("inner.tgz", gzip.compress(TWO))), "inside an archive"),
        (tar(("logs", tarfile.DIRTYPE, "")), "holds no file"),
        (TWO[:1024], "damaged or incomplete tar"),
        (TWO[:1540], "damaged or incomplete tar"),
        (b"?" + TWO[1:], "damaged or incomplete tar"),
        (TWO[:1024] + b"?" + TWO[1025:], "damaged or incomplete tar"),
        (TWO + TWO, "archives were joined"),
        (gzip.compress(TWO)[:-6], "damaged or incomplete gzip"),
    ],
    ids=range(10),
)
def test_refusals(content, message):
    with pytest.raises(InvalidDataError, match=message):
        read(io.BytesIO(content), MODES)


def test_a_sparse_member_is_refused():
    headers = {"GNU.sparse.map": "0,8", "GNU.sparse.size": "20"}
    buffer, header = io.BytesIO(), tarfile.TarInfo("a.csv")
    header.size, header.pax_headers = len(XY), headers
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        archive.addfile(header, io.BytesIO(XY))
    with pytest.raises(InvalidDataError, match="sparse file"):
        read(io.BytesIO(buffer.getvalue()), MODES)


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_the_limit_on_size(mode):
    content = tar(("1.csv", XY + b"x,y\n" * 20_000), ("2.csv", PQ + b"p,q\n" * 20_000), mode=mode)
    with pytest.raises(InvalidDataError, match="max_bytes="):
        read(io.BytesIO(content), MODES, max_bytes=100_000)


@given(st.sampled_from([0, 1024]), st.integers(0, 511), st.integers(0, 255), st.integers(0, 4000))
def test_a_damaged_header_or_a_cut_loses_no_row_in_silence(cells, header, offset, byte, length):
    damaged = bytearray(TWO)
    damaged[header + offset] = byte
    for content in damaged, TWO[:length]:
        with contextlib.suppress(InvalidDataError):
            assert cells(read(io.BytesIO(content), MODES)) == {("x", "y"): 1, ("p", "q"): 1}
