"""Each planted incident is told once, by its kind and at its level."""

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf

HOST, SERVER = "10.0.0.7", "10.1.0.25"
NEW_ADDRESSES = [f"192.168.0.{k}" for k in range(254)]


def only(network, events):
    """The one incident that a small budget leaves."""
    end = network.start_of(46)
    (incident,) = network.model.alerts(events, 0.05, start=network.start, end=end).itertuples()
    return incident


def labels(incident):
    return tuple(None if pd.isna(label) else label for label in (incident.src, incident.dst))


def test_a_sweep(network):
    found = only(network, network.plus(HOST, NEW_ADDRESSES))
    assert (found.kind, labels(found), found.observed) == ("spread", (HOST, None), 254)
    assert found.summary.startswith(f"src {HOST} reached 254 new dst; it usually reaches")
    assert "under" not in found.summary
    assert found.first == network.start + pd.Timedelta("10:00:00")
    assert found.last == found.first + pd.Timedelta(minutes=253)


@pytest.mark.parametrize("port", [22, 443, 4444])
def test_a_sweep_of_one_port_is_a_spread_that_names_it(network, port, model_with_ports, tmp_path):
    events = with_ports(network.plus(HOST, NEW_ADDRESSES), port)
    (found,) = model_with_ports.alerts(events, 0.05).itertuples()
    assert (found.kind, labels(found), found.observed) == ("spread", (HOST, None), 254)
    assert found.port == port
    model_with_ports.report(tmp_path / "page.html", events)
    assert "reached 254 new dst" in (tmp_path / "page.html").read_text()


def with_ports(events, of_new_addresses=0):
    ports = events.dst.map({f"10.1.0.{k}": [22, 80, 443][k % 3] for k in range(28)})
    return events.assign(port=ports.fillna(of_new_addresses).astype(int))


@pytest.fixture(scope="module")
def model_with_ports(network):
    return ptf.fit(with_ports(network.past), 4, modes=["src", "dst", "port", "time:day"])


def test_a_beacon_to_a_new_address(network):
    found = only(network, network.plus(HOST, "203.0.113.9", 96))
    assert (found.kind, labels(found), found.observed) == ("new_label", (HOST, "203.0.113.9"), 96)
    assert "new dst 203.0.113.9" in found.summary


def test_a_beacon_to_a_usual_partner(network):
    events = network.plus(HOST, SERVER, 96)
    found = only(network, events)
    own = events[(events.src == HOST) & (events.dst == SERVER)]
    assert (found.kind, labels(found), found.observed) == ("surge", (HOST, SERVER), len(own))
    assert (found.first, found.last) == (own.time.min(), own.time.max())
    forecast = network.model.forecast(cells=own[:1], level=None)
    assert found.expected == pytest.approx(forecast.expected.item())


def test_a_beacon_names_both_ends_on_a_busy_day(network):
    beacon = pd.concat([network.plus(HOST, SERVER)[-1:]] * 3000)
    events = pd.concat([network.today, beacon, network.today.sample(1100, random_state=0)])
    worst = next(network.model.alerts(events).itertuples())
    assert labels(worst) == (HOST, SERVER)


def test_an_erratic_label_that_was_never_silent(network):
    counts = np.random.default_rng(0).lognormal(3, 1.5, 45).astype(int) + 10
    days = [network.start_of(day) for day in range(45)]
    erratic = pd.DataFrame({"src": "backup", "dst": "store", "time": np.repeat(days, counts)})
    model = ptf.fit(pd.concat([network.past, erratic]), 4, modes=network.modes)
    found = model.alerts(network.today, 0.05)
    assert found.query("src == 'backup' or dst == 'store'").kind.tolist() == ["drop"]


def test_a_host_that_does_more_of_the_same(network):
    today = network.today
    found = only(network, pd.concat([today, *[today[today.src == HOST]] * 6]))
    assert (found.kind, labels(found)) == ("surge", (HOST, None))


def test_a_silent_server(network):
    found = only(network, network.today[network.today.dst != SERVER])
    assert (found.kind, labels(found), found.observed) == ("drop", (None, SERVER), 0)
    assert found.expected == pytest.approx(network.rates[:, 25].sum(), rel=0.1)
    assert pd.isna(found.first)


@pytest.mark.parametrize(("share", "kind"), [(0, "drop"), (0.5, "drop"), (2, "surge")])
def test_the_whole_log(network, share, kind):
    events = pd.concat([network.today, network.day(99).assign(time=network.start)])
    events = events if share > 1 else network.today.sample(frac=share, random_state=0)
    found = only(network, events)
    assert (found.kind, labels(found), found.observed) == (kind, (None, None), len(events))


def test_two_hosts_that_swap_their_events(network):
    events = network.today.replace({"src": {HOST: "10.0.0.8", "10.0.0.8": HOST}})
    found = network.model.alerts(events, 0.05)
    assert sorted(found.src) == [HOST, "10.0.0.8"]
    assert set(found.kind) == {"shift"}
    assert found.dst.isna().all()


def test_one_connection_across_departments(network):
    found = only(network, network.plus(HOST, "10.1.0.0"))
    assert (found.kind, labels(found), found.observed) == ("new_pair", (HOST, "10.1.0.0"), 1)


def test_two_stories_stay_two(network):
    events = pd.concat([network.plus(HOST, NEW_ADDRESSES), network.plus("10.0.0.9", SERVER, 150)])
    found = network.model.alerts(events.drop_duplicates(), 0.05)
    assert sorted(zip(found.kind, found.src, strict=True)) == [
        ("spread", HOST),
        ("surge", "10.0.0.9"),
    ]


def test_a_beacon_is_seen_on_a_day_that_is_half_empty(network):
    events = network.plus(HOST, SERVER, 200).sample(frac=0.5, random_state=0)
    found = network.model.alerts(events, 0.05)
    assert sorted(zip(found.kind, found.src.fillna(""), strict=True)) == [
        ("drop", ""),
        ("surge", HOST),
    ]
