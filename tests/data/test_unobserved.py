"""Unobserved cells and exposure, against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import poissontf as ptf
from poissontf._data.cell_sets import CellSet
from poissontf._kernels.masks import Block, FoldAssignment
from poissontf._kernels.pool import Pool

METHODS = ["auto", "pdnr", "pqnr", "mu"]
SHAPE = (3, 4, 2, 3)


def dense(model):
    return np.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)


def labelled(counts, **labels):
    values = counts[counts != 0]
    return ptf.SparseTensor(np.argwhere(counts), values, counts.shape, labels.values(), labels)


@st.composite
def blocks(draw):
    modes = draw(st.lists(st.integers(0, 3), min_size=2, unique=True))
    cell = st.tuples(*(st.integers(0, SHAPE[mode] - 1) for mode in modes))
    return Block(tuple(modes), np.array(draw(st.lists(cell, min_size=1, max_size=5))))


@given(st.lists(blocks(), max_size=4), st.booleans(), st.integers(0, 9))
def test_a_mask_sums_what_a_dense_one_does(parts, has_lattice, seed):
    rng, cells = np.random.default_rng(seed), np.indices(SHAPE).reshape(4, -1).T
    is_unobserved = np.array(
        [any(cell[list(b.modes)].tolist() in b.coords.tolist() for b in parts) for cell in cells]
    )
    gaps, assignment = (
        CellSet(SHAPE, parts),
        FoldAssignment([rng.integers(0, 3, n) for n in SHAPE], 3),
    )
    np.testing.assert_array_equal(gaps.covers(cells), is_unobserved)
    if has_lattice:
        is_unobserved |= (
            sum(c[column] for c, column in zip(assignment.classes, cells.T, strict=True)) % 3 == 1
        )
    mask, seen = (
        gaps.mask(assignment if has_lattice else None, 1),
        1.0 - is_unobserved.reshape(SHAPE),
    )
    factors = [rng.dirichlet(np.ones(n), 2).T for n in SHAPE]
    with Pool(1) as pool:
        for mode, row in enumerate("ijkl"):
            others = [f"{index}r" for index in "ijkl" if index != row]
            expected = np.einsum(
                f"ijkl,{','.join(others)}->{row}r", seen, *factors[:mode], *factors[mode + 1 :]
            )
            np.testing.assert_allclose(
                mask.observed_shares_by_row(factors, mode, pool), expected, atol=1e-12
            )


@pytest.mark.parametrize("method", METHODS)
def test_the_objective_and_the_violation_are_the_dense_ones(method):
    rng = np.random.default_rng(0)
    truth = [rng.gamma(0.7, 1, (n, 3)) for n in (9, 9, 7)]
    sizes, days = rng.uniform(0.5, 2, 9), rng.uniform(1, 5, 7)
    weights = np.einsum("i,j,k->ijk", sizes, np.ones(9), days)
    counts = rng.poisson(3 * weights * np.einsum("ir,jr,kr->ijk", *truth))
    weights[range(9), range(9)] = weights[2, :, 3] = weights[:, :, 6] = weights[4, 5, 1] = 0
    outages = pd.DataFrame({"mode0": [2, ""], "mode2": [3, 6]})
    unobserved = [ptf.diagonal("mode0", "mode1"), outages, [[4, 5, 1], [2, 2, 3]]]
    model = ptf.fit(
        counts, 3, method=method, unobserved=unobserved, exposure={0: sizes, "mode2": days}
    )

    counts, rates = counts * (weights > 0), dense(model)
    means, is_event = weights * rates, counts > 0
    objective = means.sum() - (counts[is_event] * np.log(means[is_event])).sum()
    assert model.info.objective == pytest.approx(objective, rel=1e-10)
    ratios, worst = np.divide(counts, rates, np.zeros(rates.shape), where=is_event), 0
    for mode, others in enumerate(["jr,kr->ir", "ir,kr->jr", "ir,jr->kr"]):
        fixed = model.factors[:mode] + model.factors[mode + 1 :]
        first, second = (np.einsum(f"ijk,{others}", each, *fixed) for each in (weights, ratios))
        gradient = np.divide(first - second, first, np.zeros(first.shape), where=first > 1e-9)
        worst = max(
            worst, np.abs(np.minimum(model.factors[mode] * model.weights * first, gradient)).max()
        )
    assert model.info.converged
    assert model.info.kkt == pytest.approx(worst, abs=1e-8)
    np.testing.assert_allclose(model.predict(np.argwhere(is_event)), means[is_event])


@pytest.mark.parametrize("method", METHODS)
def test_no_self_mail(method):
    counts = np.full((3, 3, 2), 6.0) * (1 - np.eye(3))[:, :, None]
    X = labelled(counts[:, ::-1], sender=list("abc"), receiver=list("cba"), day=[1, 2])
    np.testing.assert_allclose(dense(ptf.fit(X, 1, method=method)), 4, rtol=1e-3)
    model = ptf.fit(X, 1, method=method, unobserved=ptf.diagonal("sender", "receiver"))
    np.testing.assert_allclose(dense(model), 6, rtol=1e-3)


def test_a_sensor_that_was_down():
    rows = [(s, f"2024-01-0{d}", 10) for s in "ab" for d in range(1, 5) if (s, d) != ("b", 3)]
    events = pd.DataFrame(rows, columns=["sensor", "time", "n"])
    down = pd.DataFrame({"sensor": ["b"], "time": ["2024-01-03 14:00"]})
    weights, (sensors, days) = ptf.fit(
        events, 1, modes=["sensor", "time:day"], count="n", unobserved=down
    )
    np.testing.assert_allclose(weights * sensors * days.T, 10, rtol=1e-3)


def test_what_an_unobserved_cell_holds_does_not_matter():
    counts, models = np.random.default_rng(0).poisson(3, (4, 5, 6)), []
    for counts[1, 2, 3] in 0, 10**6, -1:
        models.append(ptf.fit(counts, 2, unobserved=[[1, 2, 3]]))
    assert len({(model.info.objective, dense(model).tobytes()) for model in models}) == 1


def test_months_of_unequal_length_have_one_rate(tmp_path):
    days = pd.date_range("2023-01-01", "2023-04-30")
    lengths = pd.Series(
        [30, 31, 28, 31, 31], ["2023-04", "2023-01", "2023-02", "2023-03", "2024-01"]
    )
    events = pd.DataFrame({"shop": "a", "time": days})
    ptf.fit(events, 1, modes=["shop", "time:month"], exposure={"time": lengths}).save(
        tmp_path / "m"
    )
    model = ptf.load(tmp_path / "m")
    np.testing.assert_allclose(model.factor("time")[0] * model.weights, 1)
    np.testing.assert_allclose(model.predict(events[40:41]), 28)


@pytest.mark.parametrize("method", METHODS)
def test_a_component_that_gains_by_hiding_is_held_and_named(method):
    counts = np.zeros((6, 6, 2))
    counts[0, 1:] = counts[1:, 0] = 20  # Only an infinite (0, 0) makes this cross of rank one.
    with pytest.warns(ptf.DataWarning, match="of component 0 lies in unobserved cells"):
        model = ptf.fit(counts, 1, method=method, unobserved=ptf.diagonal(0, 1))
    assert model.info.converged
    assert 10 < model.weights[0] / counts.sum() < 1000
    np.testing.assert_allclose(dense(model)[counts > 0], 20, rtol=0.1)


def test_threads_and_checkpoints_change_no_bit(tmp_path):
    X = ptf.datasets.planted((3, 300, 300), 5, 400_000, boosted=0.6)[0]
    options = {"rank": 5, "unobserved": ptf.diagonal(1, 2), "exposure": {0: [1, 2, 3]}, "search": 0}
    ptf.fit(X, **options, threads=2, checkpoint=tmp_path / "c", max_iter=7)
    resumed = ptf.fit(X, **options, threads=2, checkpoint=tmp_path / "c")
    assert all(map(np.array_equal, resumed.factors, ptf.fit(X, **options, threads=1).factors))
    with pytest.raises(ValueError, match="other data, unobserved cells"):
        ptf.fit(X, **options | {"unobserved": None}, checkpoint=tmp_path / "c")


def test_the_cost_does_not_follow_the_cells():
    X = ptf.SparseTensor([[0, 1, 2], [1, 0, 2], [5, 5, 5]], [2, 2, 9], (10**5,) * 3)
    unobserved = [ptf.diagonal(0, 1), pd.DataFrame({"mode2": range(10, 10**5)})]
    assert ptf.fit(X, 2, unobserved=unobserved).predict(X.coords[:2]) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unobserved": ptf.diagonal("who", "too")}, "'too', which is no mode. Did you mean 'to'"),
        ({"unobserved": pd.DataFrame({"whoo": ["a"]})}, "Did you mean 'who'"),
        ({"unobserved": pd.DataFrame({"who": [None]})}, "empty at index 0"),
        ({"unobserved": pd.DataFrame({"who": ["a", "b"]})}, "Every event"),
        ({"unobserved": [[0, 2]]}, "Cannot read unobserved"),
        ({"unobserved": [[0, 0, 0]]}, r"shape \(k, 2\)"),
        ({"exposure": [1, 2]}, "must map modes"),
        ({"exposure": {"who": [1]}}, "2 labels"),
        ({"exposure": {"who": pd.to_timedelta([1, 2], "D")}}, "array of numbers"),
        ({"exposure": {"who": np.ma.array([1, 2], mask=[0, 1])}}, "nan for the label"),
        ({"exposure": {"who": pd.Series({"a": 1})}}, "0 values for the label 'b'"),
        ({"exposure": {"who": [1, -1]}}, "-1.0 for the label 'b'"),
        ({"exposure": {"who": [0, 1]}}, "'a' of 'who' has events but the exposure 0"),
    ],
)
def test_bad_descriptions(options, message):
    with pytest.raises(ValueError, match=message):
        ptf.fit(labelled(np.ones((2, 2)), who=["a", "b"], to=["a", "b"]), 1, **options)


def test_a_label_that_the_data_lacks_is_reported():
    X = labelled(np.ones((2, 2)), who=["a", "b"], to=["a", "b"])
    with pytest.warns(ptf.DataWarning, match="Ignored 1 row.*'c' in 'who'"):
        ptf.fit(X, 1, unobserved=pd.DataFrame({"who": ["c"]}))


@pytest.mark.filterwarnings("ignore:Over .* of component 0")
@pytest.mark.parametrize(("size", "start"), [(30, 1e6), (300, 1)])
def test_a_finite_optimum_is_unchanged_though_most_of_it_is_hidden(size, start):
    truth, init = np.array([size, 1, 1, 1]), ([1], [np.array([[start], [1], [1], [1]])] * 2)
    model = ptf.fit(10 * np.outer(truth, truth), 1, unobserved=[[0, 0]], init=init, tol=1e-8)
    assert model.predict([[0, 0]]) == pytest.approx(10 * size**2, rel=1e-4)


@pytest.mark.parametrize("day", ["2020-01-02", "2 Jan 2020", pd.Period("2020-01-02")])
def test_a_date_means_all_its_bins(day):
    hours = pd.date_range("2020-01-01", periods=24 * 14, freq="h")
    events = pd.concat(
        [pd.DataFrame({"s": "a", "t": hours[hours.day != 2]}), pd.DataFrame({"s": "b", "t": hours})]
    )
    down = pd.DataFrame({"s": ["a"], "t": [day]})
    np.testing.assert_allclose(
        ptf.fit(events, 1, modes=["s", "t:hour"], unobserved=down).predict(events), 1, rtol=1e-3
    )
    with pytest.warns(ptf.DataWarning, match="the whole bin"):
        ptf.fit(events, 1, modes=["s", "t:week"], unobserved=down)


def test_nan_is_accepted_where_it_is_declared():
    counts = np.full((3, 3, 2), 6.0)
    counts[0, 0, 0] = counts[1, 2, 1] = np.nan
    np.testing.assert_allclose(
        dense(ptf.fit(counts, 1, unobserved=np.argwhere(np.isnan(counts)))), 6, rtol=1e-3
    )
    with pytest.raises(ValueError, match=r"NaN at \(1, 2, 1\)"):
        ptf.fit(counts, 1, unobserved=[[0, 0, 0]])
