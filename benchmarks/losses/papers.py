"""The experiments of Vandecappelle, Vervliet and De Lathauwer's two papers, with our solvers."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

import poissontf as ptf
from benchmarks.losses import problems
from benchmarks.runs import arguments, least_seconds, print_header, print_row, run_parts
from benchmarks.truth import Floats, Model
from poissontf._kernels.blas import serial_blas
from poissontf._kernels.kruskal import to_dense
from poissontf._kernels.pool import Pool
from poissontf._solvers.common.data import DenseData
from poissontf._solvers.common.quadratic import split
from poissontf._solvers.common.trust_region import TrustRegion
from poissontf._solvers.ggn.losses import Beta
from poissontf._solvers.ggn.problem import Problem, given_start, raised_from_zero
from poissontf._solvers.ggn.warm_up import WarmUp, with_curvature

_BETAS = (-0.5, 0, 0.5, 1, 1.5, 2.5)
_RANDOM = "19.5, 16, 14, 13.5, 11, 13.5"
_TABLE_II = {
    "ls": "8 + 16.5, 8 + 11.5, 8 + 9, 8 + 8, 8 + 7, 8 + 7.5",
    "wls": "7.5 + 11, 7.5 + 7.5, 8 + 7.5, 8 + 7, 8.5 + 6, 7.5 + 8",
    "shift": "22, 15.5, 13, 14, 11, 12",
    "temper": "",
    "clip": _RANDOM,
    "damp": _RANDOM,
    "auto": _RANDOM,
}


def _trials(
    count: int, size: int, rank: int, noise: str, snr: float, draw: problems.Draw | None = None
) -> Iterator[tuple[Model, Floats, Model]]:
    """The truth, the data and a uniform random start."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        truth = problems.factors(rng, (size,) * 3, rank, draw)
        yield (
            truth,
            problems.noisy(rng, truth, noise, snr),
            problems.factors(rng, (size,) * 3, rank),
        )


def rate(quick: bool) -> None:
    print_header("Beta 0.5, no noise", "Relative projected gradient after each step")
    for truth, _, start in _trials(1 if quick else 3, 40, 5, "Gamma", 0):
        info = ptf.fit_cp(to_dense(*truth), 5, loss=0.5, init=start, tol=1e-14).info
        print_row(["40³, rank 5", ", ".join(f"{kkt:.0e}" for kkt in info.history["kkt"])])


def _steps(x: Floats, start: Model, beta: float, cure: str) -> tuple[int, int, Model]:
    """Warm-up and main steps, until one changes the factors by 1e-4 or the loss by 1e-8."""
    with Pool() as pool, serial_blas(), np.errstate(all="ignore"):
        problem = Problem(DenseData(x), Beta(beta), True, pool)
        warm_up = WarmUp(problem, given_start(problem, *start))
        warm_up.run(cure)
        objective = problem.objective(with_curvature(problem, cure))
        region = TrustRegion(objective, warm_up.point, x.shape, True, pool)
        if region.local.value == np.inf:
            region.move(raised_from_zero(problem, region.point, 0.1))
        steps, goes_on = 0, True
        while goes_on and steps < 200:
            point, value = region.point, region.local.value
            gain, steps = value - region.sweep().objective, steps + 1
            moved = np.linalg.norm(region.point - point) / np.linalg.norm(point)
            goes_on = bool(moved > 1e-4 and gain > 1e-8 * value)
    weights = np.full(len(start[0]), 1 / problem.scale)
    return warm_up.iterations, steps, (weights, split(region.point, x.shape))


def cures(quick: bool) -> None:
    trials = list(_trials(*((2, 12) if quick else (20, 50)), 5, "Gamma", 20))
    best = {
        beta: [ptf.fit_cp(x, 5, loss=beta, init=truth) for truth, x, _ in trials] for beta in _BETAS
    }
    print_header("Cure", *(f"Beta {beta}" for beta in _BETAS), "Fewest successes", "Table II")
    for cure, published in _TABLE_II.items():
        cells, successes = [], []
        for beta in _BETAS:
            first, main, models = zip(
                *(_steps(x, s, beta, cure) for _, x, s in trials), strict=True
            )
            scores = map(ptf.match_score, models, best[beta])
            successes.append(sum(score > 1 - 1e-4 for score in scores))
            if cure in ("ls", "wls"):
                cells.append(f"{np.median(first):g} + {np.median(main):g}")
            else:
                cells.append(f"{np.median(np.add(first, main)):g}")
        print_row([cure, *cells, f"{min(successes)}/{len(trials)}", published])


def best_beta(quick: bool) -> None:
    betas = -1, 0, 1, 2, 3
    print_header("Mean factor error", *(f"Beta {beta}" for beta in betas), "Best")
    for noise in "Gamma", "Gaussian":
        trials = _trials(4 if quick else 50, 20, 3, noise, 40, lambda rng, n: rng.uniform(1, 10, n))
        errors = np.mean(
            [
                [problems.factor_error(truth, ptf.fit_cp(x, 3, loss=beta)) for beta in betas]
                for truth, x, _ in trials
            ],
            axis=0,
        )
        print_row([noise, *(f"{error:.2e}" for error in errors), betas[errors.argmin()]])


def entry_size(quick: bool) -> None:
    edges = np.arange(-4, 5 if quick else 7, 2)
    print_header("Noise", "Beta", *(f"1e{low} to 1e{low + 2}" for low in edges[:-1]))
    for noise in "Gamma", "Gaussian":
        for beta in 0, 4:
            sizes, errors = list[Floats](), list[Floats]()
            wide = lambda rng, n: 10 ** rng.uniform(-2, 2, n)  # noqa: E731
            for truth, x, _ in _trials(2 if quick else 20, 10, 3, noise, 100, wide):
                model = ptf.fit_cp(x, 3, loss=beta, init=truth, max_iter=300, tol=1e-13)
                clean = to_dense(*truth)
                sizes.append(clean)
                errors.append(np.abs(model.to_dense() / clean - 1))
            bins = np.digitize(np.log10(sizes), edges)
            medians = (np.median(np.array(errors)[bins == k]) for k in range(1, len(edges)))
            print_row([noise, beta, *(f"{median:.0e}" for median in medians)])


def multiplicative(quick: bool) -> None:
    print_header("Beta", "Method", "Steps", "Seconds", "Loss above the lowest", "Factor error")
    for beta in 0, 0.5, 1, 1.5:
        rows: dict[str, list[list[float]]] = {"ggn": [], "mu": []}
        for truth, x, start in _trials(1 if quick else 10, 20, 5, "Gamma", 40):
            rough = ptf.fit_cp(x, 5, loss=2, init=start, max_iter=5)
            fit = partial(ptf.fit_cp, x, 5, loss=beta, init=rough, tol=1e-10)
            models = {name: fit(method=name, max_iter=50 if quick else 1000) for name in rows}
            lowest = min(model.info.objective for model in models.values())
            for name, model in models.items():
                info, error = model.info, problems.factor_error(truth, model)
                rows[name].append(
                    [info.iterations, info.seconds, info.objective / lowest - 1, error]
                )
        for name, figures in rows.items():
            medians = np.median(figures, axis=0)
            cells = [f"{median:.4g}" if median > 9 else f"{median:.2g}" for median in medians]
            print_row([beta, name, *cells])


def rank_one(quick: bool) -> None:
    count, betas = 2 if quick else 20, (-0.5, 0, 0.5, 1, 1.5, 2.5)
    print_header("Rank one", *(f"Beta {beta}" for beta in betas))
    trials = list(_trials(count, 50, 1, "Gamma", 40))
    for method in "auto", "mu":
        fit = partial(ptf.fit_cp, rank=1, method=method, max_iter=100)
        successes = (
            sum(problems.factor_error(t, fit(x, loss=b, init=s)) < 1e-3 for t, x, s in trials)
            for b in betas
        )
        print_row([f"Successes of {method}", *(f"{n}/{count}" for n in successes)])
    for shape in [(20,) * 3] if quick else [(50,) * 3, (100,) * 3, (10,) * 6]:
        rng = np.random.default_rng(0)
        x = problems.noisy(rng, problems.factors(rng, shape, 1), "Gamma", 40)
        start, cells = problems.factors(rng, shape, 1), []
        for beta in betas:
            own, general = (_timed(x, start, beta, method) for method in ("auto", "ggn"))
            cells.append(f"{general[0] / own[0]:.1f} ({own[1] / general[1] - 1:+.0e})")
        print_row([f"Speed-up, order {len(shape)}, size {shape[0]}", *cells])


def _timed(x: Floats, start: Model, beta: float, method: str) -> tuple[float, float]:
    seconds, model = least_seconds(
        lambda: ptf.fit_cp(x, 1, loss=beta, init=start, method=method), 5
    )
    return seconds, model.info.objective


def _quality(clean: Floats, found: Floats) -> tuple[float, float]:
    """The PSNR in decibels and Wang and Bovik's universal quality index, as means over bands."""
    x, y = (each.reshape(-1, clean.shape[-1]) for each in (clean, found))
    psnr = 10 * np.log10(x.max(axis=0) ** 2 / np.mean((x - y) ** 2, axis=0))
    a, b = x.mean(axis=0), y.mean(axis=0)
    joint = np.mean((x - a) * (y - b), axis=0)
    index = 4 * joint * a * b / ((x.var(axis=0) + y.var(axis=0)) * (a * a + b * b))
    return psnr.mean(), index.mean()


def hyperspectral(quick: bool) -> None:
    from tensorly.datasets import load_indian_pines

    side, bands = (10, 20) if quick else (80, 160)
    image = np.array(load_indian_pines().tensor[:side, :side, :bands], float)
    print_header("SNR", "Rank", "PSNR: least squares", "KL", "UIQI: least squares", "KL", "Seconds")
    for snr in 10, 20:
        clean = image * 10 ** (snr / 10) * image.sum() / np.sum(image**2)
        x = np.random.default_rng(0).poisson(clean)
        for rank in (3,) if quick else (10, 20, 40):
            squares = ptf.fit_cp(x, rank, loss=2, max_iter=100)
            kl = ptf.fit_cp(x, rank, loss=1, init=squares, max_iter=100)
            psnr, index = zip(*(_quality(clean, m.to_dense()) for m in (squares, kl)), strict=True)
            seconds = f"{squares.info.seconds:.1f} + {kl.info.seconds:.1f}"
            print_row(
                [snr, rank, *(f"{p:.2f}" for p in psnr), *(f"{q:.3f}" for q in index), seconds]
            )


def main() -> None:
    parts = rate, cures, best_beta, entry_size, multiplicative, rank_one, hyperspectral
    args = arguments(__doc__, *parts).parse_args()
    run_parts(args.parts, args.quick)


if __name__ == "__main__":
    main()
