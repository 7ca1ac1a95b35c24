"""The paper's benchmark: its baselines, its traces and its tables. Nothing here is timed."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import poissontf as ptf
from benchmarks import truth
from benchmarks.paper import blocks, convex, fits, tables
from benchmarks.paper.__main__ import PARTS, main
from benchmarks.paper.baselines import Newton, QuasiNewton
from benchmarks.paper.cases import Case
from benchmarks.paper.plan import Plan
from benchmarks.paper.subproblem import Subproblem
from benchmarks.paper.traces import Point, Trace
from benchmarks.runs import uniform_start

CASE, RANK = Case("tiny", (9, 10, 11), 0.3, 10, events=3000), 3
UNLIMITED = Plan([RANK], 1, math.inf, 1)


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    """On matrices this small, more threads only wait for each other."""
    with threadpool_limits(1):
        yield


class Dense:
    """A mode's subproblem over all cells."""

    def __init__(self, X, factors, mode):
        first, second = (factor for k, factor in enumerate(factors) if k != mode)
        self.pi = (first[:, None] * second[None]).reshape(-1, first.shape[1])
        self.x = np.moveaxis(X.to_dense(), mode, 0).reshape(X.shape[mode], -1)

    def losses(self, B):
        rates = B @ self.pi.T
        return (rates - self.x * np.log(rates)).sum(axis=1)

    def gradient(self, B):
        return (1.0 - self.x / (B @ self.pi.T)) @ self.pi

    def optimum(self, B):
        def loss_and_gradient(flat):
            point = flat.reshape(B.shape)
            return self.losses(point).sum(), self.gradient(point).ravel()

        options = {"ftol": 0.0, "gtol": 1e-9, "maxcor": 50}
        bounds = [(1e-12, None)] * B.size
        found = minimize(loss_and_gradient, B.ravel(), jac=True, bounds=bounds, options=options)
        return found.x.reshape(B.shape)


def first_mode(seed=0):
    X, model = CASE.draw(RANK, seed)
    start = convex.first_mode_start(X, model, seed)
    subproblem = Subproblem(X, RANK)
    subproblem.select(0, start[1])
    return X, start, subproblem, start[1][0] * start[0]


@pytest.mark.parametrize("mode", range(3))
def test_the_sums_match_dense_ones_and_count_their_passes(mode):
    X, (_, factors) = CASE.draw(RANK, 0)
    subproblem, dense = Subproblem(X, RANK), Dense(X, factors, mode)
    subproblem.select(mode, factors)
    rng = np.random.default_rng(mode)
    B, step = 1.0 + 100.0 * rng.random((2, X.shape[mode], RANK))
    rows, free = np.ones(len(B), bool), rng.random(B.shape) < 0.7

    np.testing.assert_allclose(subproblem.gradient(B, rows), dense.gradient(B), atol=1e-10)
    assert subproblem.objective(B) == pytest.approx(dense.losses(B).sum(), rel=1e-12)
    for trial in B + step, B + 1e-5 * step:
        expected = dense.losses(trial) - dense.losses(B)
        np.testing.assert_allclose(subproblem.changes(B, trial, rows), expected, atol=1e-10)
    assert np.isposinf(subproblem.changes(B, 0.0 * B, rows)).all()
    shift = 1e-5 * step * free
    bend = 0.5 * (dense.gradient(B + shift) - dense.gradient(B - shift)) * free
    product = np.einsum("irs,is->ir", subproblem.hessians(free, rows), 1e-5 * step)
    np.testing.assert_allclose(product, bend, rtol=1e-5, atol=1e-14)

    subproblem.gradient(B, np.arange(len(B)) == 2)
    assert subproblem.passes == pytest.approx(5 + (X.coords[:, mode] == 2).mean())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", convex.METHODS)
def test_every_method_reaches_the_optimum_that_scipy_finds(method, seed):
    X, start, _, B = first_mode(seed)
    dense = Dense(X, start[1], 0)
    best = dense.optimum(B)
    trace = convex.solve(X, start, method, limit=60.0)
    found = trace.model[1][0] * trace.model[0]
    assert np.abs(np.minimum(found, dense.gradient(found))).max() <= 1.01e-8
    np.testing.assert_allclose(found, best, atol=5e-3)
    assert trace.end.objective == pytest.approx(dense.losses(best).sum(), abs=1e-6)
    if method != "mu":
        assert trace.end.zeros == (best < 1e-9).sum() > 0


@pytest.mark.parametrize("kind", [Newton, QuasiNewton])
def test_a_block_couples_its_rows_and_the_control_does_not(kind):
    _, _, subproblem, B = first_mode()
    moved = B * np.where(np.arange(len(B)) == 0, 1.0, 5.0)[:, None]

    def first_row(start, by_row):
        solver = kind(subproblem, start, by_row)
        for _ in range(4):
            solver.step(0.0)
        return solver.B[0]

    np.testing.assert_allclose(first_row(B, True), first_row(moved, True), rtol=1e-12)
    assert not np.allclose(first_row(B, False), first_row(moved, False), rtol=1e-6)


@pytest.mark.parametrize(("kind", "ours"), [(Newton, "pdnr"), (QuasiNewton, "pqnr")])
def test_the_control_takes_the_steps_of_the_library(kind, ours):
    X, start, subproblem, B = first_mode()
    control, steps = kind(subproblem, B, by_row=True), 0
    while control.step(1e-2):
        steps += 1
    point = convex.solve(X, start, ours, 60.0).reaching(1e-2)
    assert steps == point.iterations > 5
    assert subproblem.objective(control.B) == pytest.approx(point.objective, abs=1e-6)


@pytest.mark.parametrize("kind", [Newton, QuasiNewton])
def test_a_variable_leaves_zero_though_the_line_search_fails(kind):
    X = ptf.SparseTensor([[0, 0], [0, 1]], [5.0, 3.0], (1, 2))
    subproblem = Subproblem(X, 2)
    subproblem.select(0, [np.ones((1, 2)), np.array([[1.0, 0.0], [1e-9, 1.0]])])
    solver = kind(subproblem, np.array([[5.0, 0.0]]))
    before = subproblem.objective(solver.B)
    solver._search = lambda _, rows: (solver.B.copy(), np.zeros(1), rows)
    solver.step(1e-8)
    assert (solver.searches, solver.failures) == (1, 1)
    assert solver.B[0, 1] > 0.0
    assert subproblem.objective(solver.B) < before


@pytest.mark.parametrize("by_row", [False, True])
def test_alternating_pdn_finds_the_model_that_fit_finds(by_row):
    X, model = CASE.draw(RANK, 0)
    end = blocks.alternate(X, truth.normalised(*model), by_row, 1e-5, 1000, math.inf).end
    assert end.kkt <= 1e-4
    assert end.objective == pytest.approx(ptf.fit(X, RANK, init=model).info.objective, abs=1e-3)


@pytest.mark.parametrize("method", fits.METHODS)
def test_a_trace_is_the_descent_that_fit_makes(method):
    X = CASE.draw(RANK, 0)[0]
    X = ptf.SparseTensor(X.coords, 3.0 * X.values, (10, 10, 11))  # A unit, and an empty slice.
    start = uniform_start(X, RANK, 0)
    trace = fits.descend(X, start, method, UNLIMITED)
    model = ptf.fit(X, RANK, method=method, init=start)
    assert trace.end.iterations == len(trace.points) == model.info.iterations
    assert trace.end.zeros == sum((factor == 0).sum() for factor in model.factors)
    assert truth.objective(X, *trace.model) == pytest.approx(model.info.objective)
    assert truth.kkt(X, *trace.model) == pytest.approx(trace.end.kkt, rel=1e-4)


def test_the_other_models_are_those_that_the_other_seeds_draw():
    assert ptf.match_score(CASE.truth(RANK, 1), CASE.draw(RANK, 1)[1]) == pytest.approx(1.0)


def test_stopped_runs_are_lower_bounds():
    def trace(*figures):
        points = [Point(seconds, 1, 1000.0 - seconds, kkt) for seconds, kkt in figures]
        return Trace(points, (np.ones(1), []))

    done, stopped = trace((1.0, 0.1), (2.0, 1e-3), (9.0, 1e-5)), trace((1.0, 0.1), (6.0, 1e-2))
    assert tables.time_to([done], 1e-3) == "2 (998)"
    assert tables.time_to([done, stopped], 1e-3) == "> 4 (996)"
    assert tables.arrivals([done, stopped], 1e-3) == "1/2"
    assert tables.our_order({"a": [stopped], "b": [done]}, 1e-3) == "b < a"
    assert tables.our_order({"a": [stopped], "b": [done]}, 1e-5) == "a ? b"
    assert tables.reported_order({"a": math.inf, "b": 2.0, "c": None, "d": 1.0}) == "d < b < a"


QUICK_ROWS = {
    "densities": ["| 413,460 |", "| collinear 0.1 | 10 |"],
    "convex": ["| 4 | PQN by row |", "| Our order |", "| Passes |", "| Below 1e-05 |"],
    "blocks": ["| PDN | 1e-05 |", "| 4 | 0 | pdnr |"],
    "full": ["| small 20% boosted | 4 | mu |", "Figure 4.8", "| 4 | default |", "Table B.6"],
    "sparsities": ["| small 5% boosted | 4 | auto |", "| small 3% boosted | 4 | mu |"],
    "collinear": ["| small collinear 0.5 | 4 | pdnr |", "| small collinear 0.1 | 4 | pqnr |"],
    "matrix": ["| small matrix | 4 | pqnr |"],
    "dblp": ["| Venue |", "Figure 4.9"],
}


@pytest.mark.parametrize("part", PARTS)
def test_the_quick_form_prints_its_tables(monkeypatch, capsys, part):
    monkeypatch.setattr("sys.argv", ["paper", "--quick", "--threads", "1", "--parts", part])
    main()
    out = capsys.readouterr().out
    for row in QUICK_ROWS[part]:
        assert row in out
    for table in (block for block in out.split("\n\n") if block.startswith("|")):
        assert len({line.count("|") for line in table.splitlines()}) == 1


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--seeds 0", "--seeds"),
        ("--ranks 20 -1", "--ranks"),
        ("--limit nan", "--limit"),
        ("--parts dblp", "--data"),
    ],
)
def test_bad_flags_are_refused_before_any_run(monkeypatch, capsys, flags, named):
    monkeypatch.setattr("sys.argv", ["paper", *flags.split()])
    with pytest.raises(SystemExit):
        main()
    printed = capsys.readouterr()
    assert named in printed.err.splitlines()[-1]
    assert not printed.out
