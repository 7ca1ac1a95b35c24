from contextlib import nullcontext

import pytest

from sparse_io import DataWarning, InvalidDataError, read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize(
    "label", ["½ £", "Þórður", "é😀", "ÄÖÜ", "東京都", "Ã©", "é charset=cp1252"]
)
def test_unicode_is_never_taken_for_a_code_page(save, encoding, label):
    for n_rows in 1, 700:
        path = save(("name,place\n" + f"{label},somewhere\n" * n_rows).encode(encoding))
        assert read(path, ["name", "place"]).labels[0].tolist() == [label]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("offset", [*range(2**16 - 3, 2**16 + 1), 3 * 2**20])
def test_the_first_accent_may_come_anywhere(save, encoding, offset):
    start = ("a,b,c\n" + "x,y,z\n" * (offset // 6 - 3)).ljust(offset - 1, "x") + ","
    path = save((start + "€é,z\nx,y,z\n").encode(encoding))
    note = pytest.warns(DataWarning, match="1252") if encoding == "cp1252" else nullcontext()
    with note:
        X = read(path, ["b", "c"])
    assert X.labels[0].tolist() == ["y", "€é"]


@pytest.mark.parametrize(("name", "encoding"), [("Дмитрий", "cp1251"), ("東京都", "shift_jis")])
def test_another_script_in_a_code_page_is_not_guessed(save, name, encoding):
    path = save(f"a,b\nx,y\n{name},y\n".encode(encoding))
    with pytest.raises(InvalidDataError, match=r"line 3 of.*encoding="):
        read(path, ["a", "b"])
    assert read(path, ["a", "b"], encoding=encoding).labels[0].tolist() == ["x", name]


@pytest.mark.parametrize("label", ["x", "Zoë"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_a_byte_order_mark_must_be_named(save, encoding, label):
    path = save(f"a,b\n{label},y\n".encode(encoding))
    with pytest.raises(InvalidDataError, match=f'NUL bytes.*encoding="{encoding}"'):
        read(path, ["a", "b"])
    assert read(path, ["a", "b"], encoding=encoding).labels[0].tolist() == [label]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("shift", range(4))
def test_a_character_may_lie_across_the_end_of_the_head(save, encoding, shift):
    label = "x" * shift + "😊" * 20_000
    assert read(save(f"a,b\n{label},y\n".encode(encoding)), ["a", "b"]).labels[0][0] == label


def test_an_unknown_encoding(save):
    with pytest.raises(InvalidDataError, match="'zip' is not an encoding"):
        read(save("a,b\nx,y\n"), ["a", "b"], encoding="zip")


def test_a_named_code_page_does_not_garble_unicode_files(save, cells):
    text = "a,b\n" + "x,y\n" * 20_000 + "Дмитрий,y\n"
    paths = [save(text.encode(code), code) for code in ("cp1251", "utf-8", "utf-8-sig", "utf-16")]
    with pytest.warns(DataWarning, match="utf-8 was read as UTF-8"):
        assert cells(read(paths, ["a", "b"], encoding="cp1251"))["Дмитрий", "y"] == 4


@pytest.mark.parametrize("gap", [0, 20_000])
@pytest.mark.parametrize("encodings", [("utf-8", "cp1252"), ("cp1252", "utf-8")])
def test_labels_in_two_encodings_are_refused(save, encodings, gap):
    first, second = ("Zoë,y\n".encode(encoding) for encoding in encodings)
    with pytest.raises(InvalidDataError, match=r"at line [0-9]+ of .*whole file in one encoding"):
        read(save(b"a,b\n" + first + b"x,y\n" * gap + second), ["a", "b"])


def test_invalid_bytes_in_a_column_that_is_not_read(save):
    header, good, bad = b"a,b,c\n", "Zoë,y,z\n".encode(), b"x,y,\xff\x81\n"
    assert read(save(header + good + bad), ["a", "b"]).labels[0].tolist() == ["Zoë", "x"]
    path = save(header + b"x,y,\xff\n" + good)
    with pytest.raises(InvalidDataError, match='give encoding="utf-8"'):
        read(path, ["a", "b"])
    assert read(path, ["a", "b"], encoding="utf-8").labels[0].tolist() == ["Zoë", "x"]
