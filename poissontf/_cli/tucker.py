"""A Tucker model in words, and as JSON."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from poissontf._cli import summary
from poissontf._report import amount, loading, percent, printable

if TYPE_CHECKING:
    from poissontf._models import TuckerModel

_INTERACTIONS = 10


def as_json(model: TuckerModel, top: int) -> dict[str, object]:
    """Return the fit's figures, each mode's components and the core's largest entries."""
    components = {
        mode: [[summary.json_entry(*pair, model.loss == "1") for pair in own] for own in found]
        for mode, found in _leaders(model, top).items()
    }
    interactions = [
        {
            "components": dict(zip(model.mode_names, map(summary.json_value, cell), strict=True)),
            "weight": weight,
            "share": share,
        }
        for cell, weight, share in model.interactions(_INTERACTIONS).itertuples()
    ]
    figures = {"rank": model.ranks, **summary.figures(model)}
    return figures | {"components": components, "interactions": interactions}


def describe(model: TuckerModel, top: int) -> Iterator[str]:
    """Describe the data, how the fit ended, each mode's components, and how they combine."""
    are_counts, ranks = model.loss == "1", " x ".join(map(str, model.ranks))
    yield from summary.fit_lines(model, f"Tucker core {ranks}", are_counts)
    spellings = {str(index.name): summary.spelling(index) for index in model.labels}
    for mode, found in (leaders := _leaders(model, top)).items():
        yield ""
        yield f"Components of {printable(mode)}"
        for number, labels in enumerate(found):
            listed = summary.listing(labels, spellings[mode], percent if are_counts else loading)
            yield f"  {number:>{len(str(len(found) - 1))}}  {listed}"
    yield ""
    yield "Largest entries of the core"
    for cell, weight, share in model.interactions(_INTERACTIONS).itertuples():
        parts = (
            f"{printable(mode)} {own if mode in leaders else spellings[mode](own)}"
            for mode, own in zip(model.mode_names, cell, strict=True)
        )
        yield f"  {', '.join(parts)}: {amount(weight)}{' events' * are_counts} ({percent(share)})"


def _leaders(model: TuckerModel, top: int) -> dict[str, list[list[tuple[Any, float]]]]:
    found: dict[str, list[list[tuple[Any, float]]]] = {}
    for component, mode, label, *values in model.top(top).itertuples(index=False):
        if len(components := found.setdefault(mode, [])) == component:
            components.append([])
        components[component].append((label, values[-1]))
    return found
