"""One self-contained page: a summary, any anomalies, and a card for each component."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

import pandas as pd

from poissontf._report import markup
from poissontf._report.cards import Card, spell
from poissontf._report.scores import spelled_figures
from poissontf._report.views import cards_of
from poissontf._report.words import percent, printable
from poissontf._scoring import FIGURES
from poissontf._state import ModelState

_OF_COUNTS = (
    "Each has a weight, its number of events, and shares it out among the labels of every mode."
)
_OF_VALUES = "Each is its weight times the product of a loading from every mode."
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = """
:root { color-scheme: light dark; }
body { max-width: 1320px; margin: 0 auto; padding: 8px 16px 40px;
  font: 15px/1.45 system-ui, sans-serif; }
h1 { margin: 16px 0 4px; font-size: 24px; }
h2 { margin: 28px 0 4px; font-size: 18px; }
h1, p { overflow-wrap: anywhere; }
p { margin: 4px 0 10px; max-width: 75ch; }
a { color: inherit; }
.note { font-size: 13px; opacity: 0.75; }
.beside { display: flex; flex-wrap: wrap; gap: 0 32px; }
.beside > div { min-width: 0; }
.scroll { overflow: auto; max-height: 24em; width: fit-content; max-width: 100%;
  border: 1px solid #8884; border-radius: 8px; }
table { border-collapse: collapse; font-size: 13px; }
th, td { padding: 3px 10px; text-align: left; vertical-align: top; white-space: nowrap; }
th { position: sticky; top: 0; background: Canvas; box-shadow: 0 1px #8886; }
td bdi { display: block; max-width: 16em; overflow: hidden; text-overflow: ellipsis; }
tbody tr:nth-child(even) { background: #8881; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
@media (max-width: 600px) {
  .beside > div, .beside .scroll { width: 100%; }
  .beside thead { display: none; }
  .beside tr { display: flex; flex-wrap: wrap; padding: 4px; }
  .beside td { padding: 1px 5px; }
  .beside bdi { font-weight: 600; }
  .beside .number::before { content: attr(data-name) " "; opacity: 0.7; }
}
.ptf-card:target { outline: 2px solid #3b7fc4; }
"""


class Anomalies(NamedTuple):
    """A table of scores, and what its rows are."""

    title: str
    note: str
    table: pd.DataFrame


def render_page(
    model: ModelState, title: str, summary: Iterable[str], top: int, found: Sequence[Anomalies]
) -> str:
    """`summary` is lines of plain text."""
    cards = cards_of(model, range(model.weights.size), top)
    body = [
        f"<h1>{escape(printable(title))}</h1>",
        f"<p>{'<br>'.join(map(escape, summary))}</p>",
        f'<div class="beside">{"".join(_anomalies(*each) for each in found)}</div>',
        "<h2>Components</h2>",
        f'<p class="note">{_OF_COUNTS if model.kind == "poisson" else _OF_VALUES}</p>',
        f"{_index(cards)}<br>" * (len(cards) > 12),
        markup.grid(cards),
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f'<title>{escape(printable(title))}</title><link rel="icon" href="data:,">\n'
        f"<style>{_STYLE}{markup.STYLE}</style></head>\n<body>\n"
        + "\n".join(body)
        + "</body></html>\n"
    )


def _index(cards: Sequence[Card]) -> str:
    """A line for each component, with its leading labels."""
    columns = [
        ("#", True, [f'<a href="#component-{c.number}">{c.number}</a>' for c in cards]),
        ("share", True, [escape(percent(card.share)) for card in cards]),
    ]
    for panels in zip(*(card.panels for card in cards), strict=True):
        leads = (", ".join(p.texts[:2]) if p.kind == "bars" else p.note for p in panels)
        columns.append((panels[0].mode, False, list(map(_text, leads))))
    return _table(columns)


def _anomalies(title: str, note: str, table: pd.DataFrame) -> str:
    labels = table.columns[: -len(FIGURES)]
    columns = [(printable(n), False, list(map(_text, spell(pd.Index(table[n]))))) for n in labels]
    columns += spelled_figures(table)
    content = _table(columns) if len(table) else "<p>There are none.</p>"
    return f'<div><h2>{escape(title)}</h2><p class="note">{escape(note)}</p>{content}</div>'


def _text(text: str) -> str:
    return f'<bdi title="{escape(text)}">{escape(text)}</bdi>'


def _table(columns: Sequence[tuple[str, bool, Sequence[str]]]) -> str:
    """Each column is a name, whether it holds numbers, and its cells as markup."""
    kinds = [f' class="number" data-name="{escape(n)}"' * is_number for n, is_number, _ in columns]
    head = "".join(
        f"<th{k}>{escape(name)}</th>" for k, (name, *_) in zip(kinds, columns, strict=True)
    )
    rows = "\n".join(
        f"<tr>{''.join(f'<td{k}>{cell}</td>' for k, cell in zip(kinds, row, strict=True))}</tr>"
        for row in zip(*(cells for *_, cells in columns), strict=True)
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
    return f'<div class="scroll" tabindex="0">{table}</div>'
