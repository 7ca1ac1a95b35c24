from poissontf.datasets import departures
from poissontf.datasets._flight_codes import AIRLINES, AIRPORTS


def test_the_table_is_whole_and_its_codes_have_names():
    table = departures()
    assert list(table) == ["sched_dep", "carrier", "origin", "dest"]
    assert len(table) == 50_173
    assert (table["sched_dep"].dt.strftime("%F") == "2013-02-09").sum() == 291
    assert set(table["carrier"]) == set(AIRLINES)
    assert set(table["dest"]) == set(AIRPORTS)
