"""A model in words, and as JSON."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from poissontf import _models
from poissontf._report import amount, loading, percent, printable, shortened
from poissontf._solvers.common import IMPORTED, UPDATED

if TYPE_CHECKING:
    import pandas as pd

    from poissontf._models import ComponentModel, Model

Leaders = dict[str, list[tuple[Any, float]]]

_NEGLIGIBLE = 5e-4  # Beside the leading label's share.
_ENDINGS = {
    "max_iter": "reached the limit on sweeps",
    "max_time": "ran out of time",
    "callback": "stopped by a callback",
    "stalled": "stalled",
}


def as_json(model: ComponentModel, top: int) -> dict[str, object]:
    """Return the fit's figures and each component's leading labels."""
    are_shares = model.kind == "poisson"
    components = [
        {
            "component": component,
            "weight": float(model.weights[component]),
            "top": {
                mode: [json_entry(label, value, are_shares) for label, value in labels]
                for mode, labels in by_mode.items()
            },
        }
        for component, by_mode in enumerate(leaders(model, top))
    ]
    return {"rank": model.rank, **figures(model), "components": components}


def figures(model: Model) -> dict[str, object]:
    """Return those of the data and the fit."""
    info = model.info
    return {
        "shape": model.shape,
        "modes": model.mode_names,
        "last_bin": json_value(bins[-1]) if len(bins := _bins(model)) else None,
        "nnz": _models.state_of(model).training.nnz,
        "total": json_value(_models.state_of(model).training.total),
        **({} if model.kind == "poisson" else {"loss": _models.state_of(model).loss}),
        "method": info.method,
        "converged": bool(info.converged),
        "stop_reason": info.stop_reason,
        "iterations": int(info.iterations),
        "objective": json_value(info.objective),
        "kkt": json_value(info.kkt),
        "seconds": json_value(info.seconds),
    }


def _bins(model: Model) -> pd.Index:
    """The starts of the first and the last bin or period that the model holds, if it has times."""
    state = _models.state_of(model)
    if state.time_axis is None:
        return state.labels[0][:0]
    return state.time_axis.labels(state.held_bins[[0, -1]])


def json_entry(label: object, value: float, is_share: bool) -> dict[str, object]:
    """Return a label with its entry in a factor."""
    if is_share:
        return {"label": json_value(label), "share": value}
    return {"label": json_value(label), "share": abs(value) ** 2, "loading": json_value(value)}


def describe(model: ComponentModel, top: int) -> Iterator[str]:
    """Describe the data, how the fit ended, and each component by its leading labels."""
    yield from overview(model)
    width = max(len(printable(name)) for name in model.mode_names)
    word = percent if model.kind == "poisson" else loading
    spellings = {str(index.name): spelling(index) for index in model.labels}
    for component, by_mode in enumerate(leaders(model, top)):
        yield ""
        yield heading(model, component)
        for mode, labels in by_mode.items():
            yield f"  {printable(mode):<{width}}  {listing(labels, spellings[mode], word)}"


def heading(model: ComponentModel, component: int, unit: str = "events") -> str:
    """Say how much of the data a component holds."""
    weight = model.weights[component]
    if model.kind != "poisson":
        return f"Component {component}: weight {amount(weight)}"
    share = percent(weight / model.weights.sum())
    return f"Component {component}: {amount(weight)} {unit} ({share})"


def listing(
    labels: Sequence[tuple[Any, float]],
    spell: Callable[[Any], str],
    word: Callable[[float], str] = percent,
) -> str:
    """List a mode's leading labels with their shares; `spell` and `word` put those as text."""
    return ", ".join(
        f"{spell(label)} {word(share)}"
        for label, share in labels
        if abs(share) >= _NEGLIGIBLE * abs(labels[0][1])
    )


def leaders(model: ComponentModel, top: int) -> list[Leaders]:
    """Return each component's leading labels and their entries in the factor, by mode."""
    found: list[Leaders] = [{name: [] for name in model.mode_names} for _ in range(model.rank)]
    for component, mode, label, *values in model.top(top).itertuples(index=False):
        found[component][mode].append((label, values[-1]))
    return found


def rank_of(model: Any) -> int | tuple[int, ...]:
    """Return the rank, or a Tucker model's ranks."""
    rank: int | tuple[int, ...] = model.ranks if hasattr(model, "core") else model.rank
    return rank


def modes_and_sizes(names: Sequence[str], shape: Sequence[int]) -> str:
    """Word a shape."""
    return " x ".join(f"{name} ({size:,})" for name, size in zip(names, shape, strict=True))


def overview(model: ComponentModel) -> list[str]:
    """Say what was fitted, and how that ended."""
    return fit_lines(model, f"Rank {model.rank}", model.kind == "poisson")


def fit_lines(model: Model, size: str, are_counts: bool) -> list[str]:
    """The same for a model whose rank or ranks `size` words."""
    info, training = model.info, _models.state_of(model).training
    sizes = modes_and_sizes(model.mode_names, model.shape)
    if info.method == IMPORTED:
        return [f"{sizes}: {size.lower()}, from another program"]
    data = f"{sizes}: " + (
        f"{amount(training.total)} events"
        if are_counts
        else f"loss {printable(_models.state_of(model).loss)},"
    )
    span = f", {' to '.join(map(spelling(bins), bins))}" if len(bins := _bins(model)) else ""
    notes = span + "; weights are rates, for an exposure of 1" * bool(training.exposure)
    if are_counts and (training.unobserved.blocks or training.unobserved.diagonals):
        notes += "; weights include what unobserved cells would hold"
    if info.method == UPDATED:
        return [data + notes, f"{size}, updated with later events"]
    ending = "converged" if info.converged else f"NOT converged ({_ending(info.stop_reason)})"
    return [
        f"{data} {'in' if are_counts else 'on'} {training.nnz:,} nonzero cells{notes}",
        f"{size}, {ending} after {info.iterations:,} "
        f"sweep{'s' * (info.iterations != 1)} in {info.seconds:.2f} s: "
        f"objective {info.objective:,.10g}, KKT violation {info.kkt:.1e}",
    ]


def _ending(reason: str | None) -> str:
    return _ENDINGS.get(reason or "", "unfinished")


def _is_missing(label: object) -> bool:
    import pandas as pd

    return bool(pd.api.types.is_scalar(label) and pd.isna(label))


def spelling(index: pd.Index) -> Callable[[Any], str]:
    """Word a mode's labels; times lose their clock only if all of them are midnights."""
    are_days = getattr(index, "is_normalized", False)

    def spell(label: Any) -> str:
        if _is_missing(label):
            return "(missing)"
        return shortened(label.date() if are_days else label)

    return spell


def json_value(value: object) -> object:
    """Keep what JSON has a type for; times become ISO 8601, and the rest text."""
    import numpy as np

    if _is_missing(value):
        return None
    if isinstance(value, np.integer | np.floating | np.bool_):
        value = value.item()
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return value.isoformat() if isinstance(value, dt.date | dt.time) else str(value)
