import pytest

from sparse_io import InvalidDataError, read


def counts(save, typed, **options):
    rows = "".join(f"{row};x;{number}\n" for row, number in enumerate(typed))
    return read(save("a;b;n\n" + rows), ["a", "b"], "n", **options).values.tolist()


@pytest.mark.parametrize(
    "typed",
    [
        ["1234", "0.5"],
        ["1,234", "0.5"],
        ["1.234", "0,5"],
        ["1 234", "0,50"],
        ["1\u202f234,0", ",5"],
        ["1'234", "5e-1"],
        ["1,234E3", "0,5"],
    ],
)
def test_the_column_shows_its_decimal_mark(save, typed):
    assert counts(save, typed) == [1234, 0.5]


def test_a_comma_that_may_be_either_is_not_guessed(save):
    with pytest.raises(InvalidDataError, match=r"ambiguous: in '1,234'.*decimal="):
        counts(save, ["1,234", "7"])
    assert counts(save, ["1,234", "7"], decimal=",") == [1.234, 7]
    assert counts(save, ["1,234", "7"], decimal=".") == [1234, 7]


def test_a_number_under_the_other_mark_is_an_error(save):
    with pytest.raises(InvalidDataError, match=r"'2\.5' at line 4"):
        counts(save, ["0,5", "1,5", "2.5"])
