"""One HTML page that needs nothing but itself."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape

from ax.analysis.plotly.plotly_analysis import PlotlyAnalysisCard
from ax.core.analysis_card import AnalysisCard
from plotly.offline import get_plotlyjs

# The browser itself then refuses any request.
POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: white; max-width: 920px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin: 1.8em 0 .4em; font-size: 1.25em }
p { margin: .5em 0 } small, .note { color: #555 }
section { break-inside: avoid } .wide { overflow-x: auto }
table { border-collapse: collapse; margin: .6em 0; font-size: 14px }
th, td { text-align: left; vertical-align: top; padding: .3em 1.2em .3em 0;
  border-bottom: 1px solid #e6e9ee; overflow-wrap: break-word }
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


def paragraph(text: str, note: bool = False) -> str:
    return f"<p{' class=note' * note}>{escape(text)}</p>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """All cells are plain text."""

    def row(tag: str, cells: Sequence[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return f"<div class=wide><table>{row('th', header) if header else ''}{body}</table></div>"


def folded(summary: str, markup: str) -> str:
    return f"<details><summary>{escape(summary)}</summary>{markup}</details>"


def section(title: str, *markup: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{''.join(markup)}</section>"


def card_section(card: AnalysisCard) -> str:
    """A card's title and subtitle are markup already."""
    figure = ""
    if isinstance(card, PlotlyAnalysisCard):
        data = card.blob.replace("<", "\\u003c")
        figure = f'<div></div><script type="application/json" class="figure">{data}</script>'
    return f"<section><h2>{card.title}</h2><p class=note>{card.subtitle}</p>{figure}</section>"


def page(title: str, parts: Sequence[str], with_figures: bool) -> str:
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
