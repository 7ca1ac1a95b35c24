"""A model in words, and as JSON."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from poissontf.plots.words import amount, percent, printable, shortened
from poissontf.solvers.common.info import IMPORTED, UPDATED

if TYPE_CHECKING:
    import pandas as pd

    from poissontf.models.poisson import PoissonModel

Leaders = dict[str, list[tuple[Any, float]]]

_NEGLIGIBLE = 5e-4  # Beside the leading label's share.
_ENDINGS = {
    "max_iter": "reached the limit on sweeps",
    "max_time": "ran out of time",
    "callback": "stopped by a callback",
    "stalled": "stalled",
}


def as_json(model: PoissonModel, top: int) -> dict[str, object]:
    """Return the fit's figures and each component's leading labels."""
    info = model.info
    components = [
        {
            "component": component,
            "weight": float(model.weights[component]),
            "top": {
                mode: [{"label": json_value(label), "share": share} for label, share in labels]
                for mode, labels in by_mode.items()
            },
        }
        for component, by_mode in enumerate(leaders(model, top))
    ]
    return {
        "rank": model.rank,
        "shape": model.shape,
        "modes": model.mode_names,
        "nnz": model._training.nnz,
        "total": model._training.total,
        "method": info.method,
        "converged": bool(info.converged),
        "stop_reason": info.stop_reason,
        "iterations": int(info.iterations),
        "objective": json_value(info.objective),
        "kkt": json_value(info.kkt),
        "seconds": json_value(info.seconds),
        "components": components,
    }


def describe(model: PoissonModel, top: int) -> Iterator[str]:
    """Describe the data, how the fit ended, and each component by its leading labels."""
    yield from overview(model)
    width = max(len(printable(name)) for name in model.mode_names)
    spellings = {str(index.name): _spelling(index) for index in model.labels}
    for component, by_mode in enumerate(leaders(model, top)):
        yield ""
        yield heading(model, component)
        for mode, labels in by_mode.items():
            yield f"  {printable(mode):<{width}}  {listing(labels, spellings[mode])}"


def heading(model: PoissonModel, component: int, unit: str = "events") -> str:
    """Say how much of the data a component holds."""
    weight = model.weights[component]
    share = percent(weight / model.weights.sum())
    return f"Component {component}: {amount(weight)} {unit} ({share})"


def listing(labels: Sequence[tuple[Any, float]], spell: Callable[[Any], str]) -> str:
    """List a mode's leading labels with their shares; `spell` words a label."""
    return ", ".join(
        f"{spell(label)} {percent(share)}"
        for label, share in labels
        if share >= _NEGLIGIBLE * labels[0][1]
    )


def leaders(model: PoissonModel, top: int) -> list[Leaders]:
    """Return each component's leading labels and their shares, by mode."""
    found: list[Leaders] = [{name: [] for name in model.mode_names} for _ in range(model.rank)]
    for component, mode, label, share in model.top(top).itertuples(index=False):
        found[component][mode].append((label, share))
    return found


def modes_and_sizes(names: Sequence[str], shape: Sequence[int]) -> str:
    """Word a shape."""
    return " x ".join(f"{name} ({size:,})" for name, size in zip(names, shape, strict=True))


def overview(model: PoissonModel) -> list[str]:
    """Say what was fitted, and how that ended."""
    info, training = model.info, model._training
    sizes = modes_and_sizes(model.mode_names, model.shape)
    if info.method == IMPORTED:
        return [f"{sizes}: rank {model.rank}, from another program"]
    data = f"{sizes}: {amount(training.total)} events"
    rates = "; weights are rates, for an exposure of 1" * bool(training.exposure)
    if info.method == UPDATED:
        return [data + rates, f"Rank {model.rank}, updated with later events"]
    ending = "converged" if info.converged else f"NOT converged ({_ending(info.stop_reason)})"
    return [
        f"{data} in {training.nnz:,} nonzero cells{rates}",
        f"Rank {model.rank}, {ending} after {info.iterations:,} "
        f"sweep{'s' * (info.iterations != 1)} in {info.seconds:.2f} s: "
        f"objective {info.objective:,.10g}, KKT violation {info.kkt:.1e}",
    ]


def _ending(reason: str | None) -> str:
    return _ENDINGS.get(reason or "", "unfinished")


def _is_missing(label: object) -> bool:
    import pandas as pd

    return bool(pd.api.types.is_scalar(label) and pd.isna(label))


def _spelling(index: pd.Index) -> Callable[[Any], str]:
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
