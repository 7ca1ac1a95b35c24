import pandas as pd
import pytest

from sparse_io import InvalidDataError, read

LOG = """\
#separator \\x09
#set_separator\t,
#empty_field\t(empty)
#unset_field\t-
#fields\tts\tid.orig_h\tquery\tanswers
#types\ttime\taddr\tstring\tvector[string]
86400.25\t10.0.0.1\t"caf\\xc3\\xa9\tp,q\\x2cr
90000.00\t10.0.0.2\t\\x2d\t(empty)
90001.00\t10.0.0.2\t-\tp
#close\t2020-01-01-00-00-00
"""


def test_joined_logs_with_their_times(save, cells):
    assert cells(read(save(LOG * 2, "dns.log"), ["id.orig_h", "ts:hour"])) == {
        ("10.0.0.1", pd.Timestamp("1970-01-02 00:00")): 2,
        ("10.0.0.2", pd.Timestamp("1970-01-02 01:00")): 4,
    }


def test_escapes_are_undone_and_an_unset_field_is_missing(save):
    with pytest.raises(InvalidDataError, match=r"'query' is empty in 1 of 3 rows.*line 9 of"):
        read(save(LOG), ["id.orig_h", "query"])
    labels = read(save(LOG), ["id.orig_h", "query"], missing="keep").labels[1]
    assert labels[:-1].tolist() == ['"café', "-"]


def test_a_vector_is_a_list(save):
    X = read(save(LOG), ["id.orig_h", "answers"], split="answers", missing="keep")
    assert X.labels[1][:-1].tolist() == ["p", "q,r"]
    assert X.to_dense().tolist() == [[1, 1, 0], [1, 0, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LOG + LOG.replace("query", "name"), "Line 15 .* other fields"),
        (LOG + "90002.0\t10.0", "Line 11 .* 2 fields.*'query' is absent"),
        (LOG.replace("#fields", "#names"), "lacks the #fields line"),
    ],
    ids=["other fields", "cut", "no fields"],
)
def test_errors(save, content, message):
    with pytest.raises(InvalidDataError, match=message):
        read(save(content), ["id.orig_h", "ts:hour"])


def test_a_log_with_iso_times_beside_one_with_seconds(save):
    other = save('{"ts": "1970-01-02T01:30:00Z", "id.orig_h": "10.0.0.2"}', "dns.json")
    X = read([save(LOG), other], ["id.orig_h", "ts:hour"], tz="UTC")
    assert X.to_dense().tolist() == [[1, 0], [0, 3]]


def test_absent_members_of_a_vector_are_no_labels(save, cells):
    header = "#separator \\x09\n#fields\tq\tanswers\n#types\tstring\tvector[string]\n"
    path = save(header + "a\tx,-,(empty)\nb\t\\x2d\n", "dns.log")
    assert cells(read(path, ["q", "answers"], split="answers")) == {("a", "x"): 1, ("b", "-"): 1}
