"""Profiles, against planted shares."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import binomtest

import poissontf as ptf
from poissontf._models import PoissonModel, state_of

N_LABELS = 150


def planted(make_model, size, together, overlap=0.3, n_groups=60):
    """Groups of `size` events, each of which has its group's component at the chance `together`."""
    rng = np.random.default_rng(0)
    factors = [rng.dirichlet(np.full(n, overlap), 3).T for n in (12, 15)]
    shares = rng.dirichlet(np.full(3, 2.0), N_LABELS)

    def draw(chances):
        return (rng.random(len(chances))[:, None] > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)

    venues = np.repeat(np.arange(N_LABELS), n_groups)
    papers = np.repeat(np.arange(venues.size), 1 + rng.poisson(size - 1, venues.size))
    own = draw(shares[venues[papers]])
    topics = np.where(rng.random(papers.size) < together, draw(shares[venues])[papers], own)
    who, what = (draw(factor.T[topics]) for factor in factors)
    events = pd.DataFrame({"who": who, "what": what, "venue": venues[papers], "paper": papers})
    return make_model(factors, who=range(12), what=range(15)), events, shares.ravel()


def coverage(table, truth):
    return ((table["low"] <= truth) & (truth <= table["high"])).mean()


@pytest.mark.parametrize("overlap", [0.1, 5])
def test_intervals_cover_independent_events(make_model, overlap):
    model, events, truth = planted(make_model, 3, together=0, overlap=overlap)
    assert 0.86 < coverage(model.profile(events, "venue"), truth) < 0.95
    assert 0.42 < coverage(model.profile(events, "venue", level=0.5), truth) < 0.58


@pytest.mark.parametrize("together", [0, 0.6, 1])
def test_intervals_cover_events_in_groups(make_model, together):
    model, events, truth = planted(make_model, 8, together)
    assert 0.86 < coverage(model.profile(events, "venue", group="paper"), truth) < 0.95


def test_the_group_is_that_of_the_fit(make_model):
    model, events, truth = planted(make_model, 8, together=1)
    state = state_of(model)
    training = replace(state.training, options={"group": "paper"})
    grouped = PoissonModel(replace(state, training=training))
    assert coverage(grouped.profile(events, "venue"), truth) > 0.86
    assert coverage(grouped.profile(events, "venue", group=False), truth) < 0.6
    with pytest.raises(ValueError, match="group=False"):
        grouped.profile(events.drop(columns="paper"), "venue")


def test_shares_are_the_likeliest(make_model):
    model, events, _ = planted(make_model, 1, together=0, n_groups=40)
    two = make_model([factor[:, :2] for factor in model.factors], who=range(12), what=range(15))
    table = two.profile(events[events["venue"] < 5], "venue")
    for venue, rows in events[events["venue"] < 5].groupby("venue"):
        chances = two.factors[0][rows["who"]] * two.factors[1][rows["what"]]
        best = minimize_scalar(
            lambda p, chances=chances: -np.log(chances @ [p, 1 - p]).sum(), bounds=(0, 1)
        ).x
        found = table[table["venue"] == venue]
        assert found["share"].tolist() == pytest.approx([best, 1 - best], abs=2e-3)
        assert found["events"].sum() == pytest.approx(len(rows))


@pytest.fixture
def separate(make_model):
    return make_model([np.eye(2), np.eye(2)], who=["a", "b"], what=["x", "y"])


def rows_of(**counts):
    rows = [
        (who, what, venue)
        for venue, sizes in counts.items()
        for who, what, size in zip("ab", "xy", sizes, strict=True)
        for _ in range(size)
    ]
    return pd.DataFrame(rows, columns=["who", "what", "venue"])


def test_separate_components_have_wilsons_intervals(separate):
    table = separate.with_names(["p", "q"]).profile(rows_of(u=(7, 33), v=(50, 0)), "venue")
    assert list(table) == ["venue", "component", "events", "share", "low", "high"]
    assert table["component"].tolist() == ["p", "q", "p", "q"]
    assert table["events"].tolist() == pytest.approx([7, 33, 50, 0], abs=1e-3)
    wilson = binomtest(7, 40).proportion_ci(0.9, "wilson")
    assert table.loc[0, ["low", "high"]].tolist() == pytest.approx(list(wilson), abs=1e-4)
    # A share of 0 is no certainty. The exact one-sided bound is 1 - 0.05 ** (1 / 50).
    assert 0.058 < table.loc[3, "high"] < 0.08


def test_components_that_look_alike_get_no_narrow_interval(make_model):
    alike = make_model([np.ones((2, 2))] * 2, who=["a", "b"], what=["x", "y"])
    table = alike.profile(rows_of(u=(70, 30), v=(50, 50)), "venue")
    assert (table["low"].max(), table["high"].min()) == (0, 1)


def test_unknown_labels_and_empty_fields(separate):
    events = rows_of(u=(2, 2), v=(1, 1))
    events.loc[10], events.loc[11] = ("new", "x", "u"), ("new", "new", "w")
    events.loc[12] = ("b", "y", None)
    with pytest.warns(ptf.DataWarning) as notes:
        table = separate.profile(events, "venue")
    assert ["Left out 1 " in str(n.message) for n in notes] == [True, False]
    assert table["events"].tolist() == pytest.approx([3, 2, 1, 1, 0, 0, 0, 1], abs=1e-3)
    assert table["share"].isna().tolist() == (table["venue"] == "w").tolist()
    with pytest.raises(ValueError, match="spelling"):
        separate.profile(events.loc[[11]], "venue")


@pytest.fixture(scope="module")
def mail():
    """Two circles that share members. One dwindles, and both keep their own hours."""
    rng, n = np.random.default_rng(0), 12_000
    day = rng.integers(0, 90, n)
    circle = (rng.random(n) < 0.1 + day / 110).astype(int)
    hour = rng.integers(0, 14, n) + 10 * circle
    sender, receiver = rng.integers(0, 5, (2, n)) + 3 * circle
    time = pd.Timestamp("2024-01-01") + pd.to_timedelta(24 * day + hour, "h")
    columns = {"sender": sender, "receiver": receiver, "time": time, "circle": circle}
    return pd.DataFrame(columns).assign(role=np.where(sender % 2, "boss", "clerk"))


def second_circle(model, table):
    return table[table["component"] == model.factor("sender").loc[7].idxmax()]


@pytest.mark.parametrize("time", ["time:day", "time:hour_of_day"])
@pytest.mark.parametrize("by", ["time:month", "time:hour_of_day", "role", "sender"])
def test_a_column_that_goes_with_a_mode_is_not_counted_twice(mail, time, by):
    model = ptf.fit(mail, 2, modes=["sender", "receiver", time], search=0)
    keys = {"time:month": mail["time"].dt.month, "time:hour_of_day": mail["time"].dt.hour}
    truth = mail.groupby(keys.get(by, by))["circle"].mean().to_numpy()
    table = second_circle(model, model.profile(mail, by))
    assert table["share"].to_numpy() == pytest.approx(truth, abs=0.04)


def test_if_the_only_labels_determine_the_column_their_memberships_add_up(mail):
    model = ptf.fit(mail, 2, modes=["sender", "time:week"], search=0)
    events = model.membership("sender").mul(mail["sender"].value_counts(), axis=0)
    truth = events.groupby(np.where(events.index % 2, "boss", "clerk")).sum().to_numpy()
    assert model.profile(mail, "role")["events"].tolist() == pytest.approx(truth.ravel(), rel=1e-3)


@pytest.mark.parametrize("by", ["time:month", "sender"])
def test_unobserved_cells_are_allowed_for(mail, by):
    """One circle is a pair, half of whose mail would be to oneself."""
    is_pair = mail["circle"] == 1
    small = mail.assign(
        **{c: mail[c].mask(is_pair, mail[c] % 2 + 3) for c in ("sender", "receiver")}
    )
    seen = small[small["sender"] != small["receiver"]]
    modes, diagonal = ["sender", "receiver"], ptf.diagonal("sender", "receiver")
    model = ptf.fit(small, 2, modes=[*modes, "time:hour_of_day"], unobserved=diagonal, search=0)
    table = model.profile(small, by)
    table = table[table["component"] == model.factor("sender").loc[0].idxmin()]
    truth = seen.groupby(seen["time"].dt.month if by == "time:month" else by)["circle"]
    assert table["events"].to_numpy() == pytest.approx(truth.sum().to_numpy(), rel=0.03, abs=5)


def test_rare_labels_and_bounds_apply_as_in_the_fit(mail):
    log = pd.concat([mail, mail[:3].assign(sender=99)])
    with warnings.catch_warnings(action="ignore"):
        model = ptf.fit(log, 1, modes=["sender", "receiver", "time:day"], min_count=4)
        february = model.profile(mail, "role", start="2024-02", end="2024-03")
    assert february["events"].sum() == (mail["time"].dt.month == 2).sum()
    with pytest.warns(ptf.DataWarning, match="Left out 3 "):
        table = model.profile(log, "role")
    assert (table["events"].sum(), table["low"].min()) == (len(mail), 1)


def test_bad_arguments(separate, make_model):
    events = rows_of(u=(2, 2))
    for options, cause in [
        ({"by": "venu"}, "venue"),
        ({"by": ["venue"]}, "by its name"),
        ({"by": "venue", "level": 90}, "between 0 and 1"),
        ({"by": "venue", "group": "paper"}, "paper"),
        ({"by": "venue:mnth"}, "month"),
    ]:
        with pytest.raises(ValueError, match=cause):
            separate.profile(events, **options)
    yearly = make_model(first_year=[2019, 2020], year=[2020, 2021])
    with pytest.raises(ValueError, match="membership"):
        yearly.profile(events.assign(first_year=2019, year=2020), "venue")
    assert separate.profile(events.assign(share=1), "share").columns[0] == "share_"


def test_small_weights_give_the_intervals_of_their_events(make_model):
    events = planted(make_model, 1, 0.0, n_groups=5)[1]
    tables = []
    with warnings.catch_warnings(action="ignore", category=ptf.DataWarning):
        for weight in 1e-3, 1e-9:
            weighted = events.assign(n=weight)
            model = ptf.fit(weighted, 2, modes=["who", "what"], count="n")
            tables.append(model.profile(weighted.assign(odd=events.venue % 2), by="odd"))
    assert (tables[0].high - tables[0].low).max() < 0.4
    assert tables[1].low.to_numpy() == pytest.approx(tables[0].low, abs=1e-3)
