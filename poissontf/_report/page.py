"""A model's summary as HTML: a self-contained page, or a notebook's view.

Neither has a script, or fetches anything. The templates escape all of the user's text.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jinja2
import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._report.charts import MOST_DRAWN, Chart, chart_of
from poissontf._report.summary import Component, Summary
from poissontf._report.tables import score_columns
from poissontf._report.text import one_line, overview
from poissontf._report.words import amount, percent, printable

_BAR_SPACING = 10


class ScoreTable(NamedTuple):
    """A table of scores, and what its rows are."""

    title: str
    note: str
    scores: pd.DataFrame


class _Card(NamedTuple):
    component: Component
    charts: list[Chart]


class _Outline(NamedTuple):
    """An SVG path, in a box that is `width` wide and 100 high."""

    width: int
    path: str


def render_page(summary: Summary, title: str, tables: Sequence[ScoreTable]) -> str:
    """Return a page with the fit's figures, tables of scores, and a card for each component."""
    return _TEMPLATES.get_template("page.html").render(
        title=title,
        overview=overview(summary),
        tables=tables,
        are_counts=summary.model.has_shares,
        cards=_cards(summary.components),
        needs_index=len(summary.components) > MOST_DRAWN,
    )


def notebook_view(summary: Summary) -> str:
    """Return the first components of a CP model, or a Tucker model's largest interactions."""
    heading = one_line(summary.model)
    template = _TEMPLATES.get_template("notebook.html")
    if summary.model.kind == "tucker":
        return template.render(heading=heading, interactions=summary.interactions())
    shown, others = summary.components[:MOST_DRAWN], summary.components[MOST_DRAWN:]
    return template.render(heading=heading, cards=_cards(shown), n_others=len(others))


def _cards(components: Sequence[Component]) -> list[_Card]:
    return [_Card(each, list(map(chart_of, each.columns))) for each in components]


def _heights(chart: Chart) -> Floats:
    """The chart's values, scaled so that the most extreme is 1 or -1."""
    return np.asarray(chart.values / (np.abs(chart.values).max(initial=0) or 1.0))


def _outline(chart: Chart) -> _Outline:
    """Draw a line or a cycle. In SVG, y grows downwards."""
    heights = _heights(chart)
    low, high = min(heights.min(), 0), max(heights.max(), 0)
    scaled = (np.append(heights, 0) - low) / (high - low or 1.0)
    *tops, zero = np.rint(100 - 98 * scaled).astype(int)
    base = zero if low < 0 else 101  # Just outside the box, where its stroke does not show.
    if chart.kind == "cycle":
        bars = (f"M{_BAR_SPACING * k + 1} {base}V{top}h8V{base}" for k, top in enumerate(tops))
        return _Outline(_BAR_SPACING * len(tops), "".join(bars))
    points = " ".join(f"{k} {top}" for k, top in enumerate(tops))
    return _Outline(len(tops) - 1, f"M-9 {base}V{tops[0]}L{points}h9V{base}")


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("poissontf._report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters.update(
    amount=amount,
    heights=_heights,
    outline=_outline,
    percent=percent,
    printable=printable,
    score_columns=score_columns,
)
