"""Components as HTML, with no script and nothing to fetch. All of the user's text is escaped."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

import numpy as np

from poissontf._report.cards import Card, Panel
from poissontf._report.words import amount, percent, printable

STYLE = """
.ptf-cards { display: grid; gap: 12px;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 300px), 1fr)); }
.ptf-card { min-width: 0; padding: 10px 14px 12px; border: 1px solid #8884; border-radius: 8px;
  font: 13px/1.4 system-ui, sans-serif; break-inside: avoid; }
.ptf-card h3, .ptf-card h4, .ptf-ends { display: flex; justify-content: space-between;
  gap: 0 12px; }
.ptf-card h3 { margin: 0; font-size: 15px; flex-wrap: wrap; }
.ptf-card h4 { margin: 10px 0 3px; font-size: 12px; flex-wrap: wrap; overflow-wrap: anywhere; }
.ptf-card small, .ptf-ends { font-size: 12px; font-weight: 400; opacity: 0.75; }
.ptf-bar { display: flex; justify-content: space-between; gap: 8px; margin: 2px 0; padding: 1px 6px;
  border-radius: 3px; background: linear-gradient(#4a90d955, #4a90d955) no-repeat; }
.ptf-bar bdi { min-width: 0; overflow-wrap: anywhere; }
.ptf-bar span { font-variant-numeric: tabular-nums; white-space: nowrap; }
.ptf-card svg { display: block; width: 100%; height: 52px; border-bottom: 1px solid #8886; }
.ptf-card path { fill: #4a90d955; stroke: #3b7fc4; vector-effect: non-scaling-stroke; }
.ptf-ends span { flex: 1; white-space: nowrap; }
.ptf-line span:last-child { text-align: right; }
.ptf-cycle { gap: 0; }
.ptf-cycle span { width: 0; display: flex; justify-content: center; }
"""


def notebook_summary(heading: str, cards: Sequence[Card], rank: int) -> str:
    """A heading, and the first few cards."""
    more = f"<p>{rank - len(cards):,} more components: see top() and plot().</p>"
    title = f"<p><b>{escape(printable(heading))}</b></p>"
    return f"<style>{STYLE}</style>{title}{grid(cards)}{more * (rank > len(cards))}"


def grid(cards: Sequence[Card]) -> str:
    """The cards, in as many columns as fit."""
    return f'<div class="ptf-cards">{"".join(map(_card, cards))}</div>'


def _card(card: Card) -> str:
    size = escape(f"{amount(card.weight)} · {percent(card.share)}")
    heading = f"<h3>Component {card.number} <small>{size}</small></h3>"
    panels = "".join(map(_panel, card.panels))
    return f'<section class="ptf-card" id="component-{card.number}">{heading}{panels}</section>\n'


def _panel(panel: Panel) -> str:
    heading = f"<h4><bdi>{escape(panel.mode)}</bdi> <small>{escape(panel.note)}</small></h4>"
    heights = panel.values / np.abs(panel.values).max()
    if panel.kind == "bars":
        return heading + "".join(
            f'<div class="ptf-bar" style="background-size:{abs(height):.0%} 100%">'
            f"<bdi>{escape(text)}</bdi><span>{escape(panel.spelled(value))}</span></div>"
            for text, value, height in zip(panel.texts, panel.values, heights, strict=True)
        )
    low, high = min(heights.min(), 0), max(heights.max(), 0)
    *tops, level = np.rint(100 - 98 * (np.append(heights, 0) - low) / (high - low)).astype(int)
    texts, foot = panel.texts, level if low else 101
    if panel.kind == "cycle":
        width, path = (
            10 * len(tops),
            "".join(f"M{10 * k + 1} {foot}V{y}h8V{foot}" for k, y in enumerate(tops)),
        )
        texts = [text * (len(texts) <= 12 or k % 3 == 0) for k, text in enumerate(texts)]
    else:
        points = " ".join(f"{k} {y}" for k, y in enumerate(tops))
        width, path = len(tops) - 1, f"M-9 {foot}V{tops[0]}L{points}h9V{foot}"
    return (
        f'{heading}<svg viewBox="0 0 {width} 100" preserveAspectRatio="none" role="img" '
        f'aria-label="{escape(panel.note)}"><path d="{path}"/></svg>'
        f'<div class="ptf-ends ptf-{panel.kind}">'
        f"{''.join(f'<span>{escape(text)}</span>' for text in texts)}</div>"
    )
