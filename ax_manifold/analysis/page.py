"""The HTML of the report: its style, its tables, and a page that needs nothing but itself."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from itertools import groupby

from ax.analysis.plotly.plotly_analysis import PlotlyAnalysisCard
from ax.core.analysis_card import AnalysisCard
from plotly.offline import get_plotlyjs

from ax_manifold.analysis.settings import Column, Grid

# The browser itself then refuses any request.
POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)
LONG = 24  # characters, beyond which a cell among columns may wrap
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: white; max-width: 920px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin: 1.8em 0 .4em; font-size: 1.25em }
p { margin: .5em 0 } small, .note { color: #555 }
section { break-inside: avoid } .wide { overflow-x: auto }
@media (min-width: 1000px) { .wide:has(.columns) { width: calc(50vw + 430px) } }
table { border-collapse: collapse; margin: .6em 0; font-size: 14px;
  font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .3em 1.2em .3em 0;
  border-bottom: 1px solid #e6e9ee; overflow-wrap: break-word }
.columns th, .columns td { white-space: nowrap; padding-right: .9em }
.columns .long { white-space: normal; min-width: 9em } .columns th { vertical-align: bottom }
.columns .group { border: 0; padding-bottom: 0 } .group div { border-bottom: 1px solid #999 }
.grid { margin: 0; border-collapse: separate; border-spacing: 0 }
table.grid td { border: 0; padding: 0 .4em; text-align: right; white-space: nowrap }
table.named td:first-child { text-align: left; padding-left: 0 }
.matrix { border: solid #555; border-width: 0 1px; border-radius: 5px; margin: .15em 0 }
"""
DRAW = """
(async () => {
  const buttons = [["toImage", "zoom2d", "pan2d", "resetScale2d"]];
  const config = {responsive: true, displaylogo: false, modeBarButtons: buttons};
  for (const source of document.querySelectorAll("script.figure")) {
    const {data, layout} = JSON.parse(source.textContent);
    await Plotly.newPlot(source.previousElementSibling, data, layout, config);
    await new Promise(done => setTimeout(done));  // the page stays readable meanwhile
  }
  document.body.dataset.drawn = "all";
})();
"""


def paragraphs(*texts: str, note: bool = False) -> str:
    """A paragraph for each plain text that is not empty. Notes are grey."""
    return "".join(f"<p{' class=note' * note}>{escape(text)}</p>" for text in texts if text)


def _text(tag: str, text: str) -> str:
    return f"<{tag}{' class=long' * (len(text) > LONG)}>{escape(text)}</{tag}>"


def _cell(content: object) -> str:
    if not isinstance(content, Grid):
        return _text("td", str(content))
    kind = "named" if content.is_named else "matrix"
    return f"<td><table class='grid {kind}'>{_rows(content.rows)}</table></td>"


def _rows(rows: Iterable[Sequence[object]]) -> str:
    return "".join(f"<tr>{''.join(map(_cell, cells))}</tr>" for cells in rows)


def _titles(titles: Iterable[str]) -> str:
    return f"<tr>{''.join(_text('th', title) for title in titles)}</tr>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table whose cells are plain text, or grids of it."""
    return f"<div class=wide><table>{_titles(header) if header else ''}{_rows(rows)}</table></div>"


def column_table(columns: Sequence[Column]) -> str:
    """A table of some columns, with each group's name above its own."""
    groups = [(name, len(list(own))) for name, own in groupby(each.group for each in columns)]
    above = "".join(
        f"<th colspan={count} class=group>{f'<div>{escape(name)}</div>' * bool(name)}</th>"
        for name, count in groups
    )
    head = f"<tr>{above}</tr>" * any(name for name, _ in groups)
    head += _titles(column.title for column in columns)
    body = _rows(zip(*(column.cells for column in columns), strict=True))
    return f"<div class=wide><table class=columns>{head}{body}</table></div>"


def folded(summary: str, markup: str) -> str:
    return f"<details><summary>{escape(summary)}</summary>{markup}</details>"


def section(title: str, *markup: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{''.join(markup)}</section>"


def card_section(card: AnalysisCard) -> str:
    """A section that shows a card, whose title and subtitle are markup already."""
    figure = ""
    if isinstance(card, PlotlyAnalysisCard):
        data = card.blob.replace("<", "\\u003c")
        figure = f'<div></div><script type="application/json" class="figure">{data}</script>'
    return f"<section><h2>{card.title}</h2><p class=note>{card.subtitle}</p>{figure}</section>"


def document(title: str, parts: Sequence[str], with_figures: bool) -> str:
    library = f"<script>{get_plotlyjs()}</script>" if with_figures else ""
    body = "\n".join(parts)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>'
        f"<style>{STYLE}</style></head>"
        f"<body><h1>{escape(title)}</h1>\n{body}\n{library}<script>{DRAW}</script></body></html>\n"
    )
