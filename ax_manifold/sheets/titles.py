"""The text at the head of a column: its words, its unit, and what users call the column."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from ax_manifold.sheets.cells import folded, is_blank

LONGEST = 200  # a longer text is no title
BRACKETS = re.compile(r"(?P<stem>.+?) ?(?:\((?P<unit>[^()]*)\)|\[(?P<other>[^\[\]]*)\])")
SHARE = r"(?:in |wt\.? ?|mol ?|vol\.? ?)?%"
# Outside brackets only known units count, since `water / oil` is a ratio, and `foam min` the least.
PLAIN = (
    r"° ?[cf]?|deg(?:rees?)? ?[cf]?|[kmμn]g|[mμ]l|[cmμn]m|[mμ]?mol|m?bar|[kmg]?pa(?:[ ·.]?s)?|psi|"
    r"rpm|ppm|phr|cps?|[km]?hz|[mk]v|equiv|sec|minutes|hours|days"
)
SHORT = r"[cfgklmnsvwhj]|min|eq"
PER = rf"(?:/(?:{PLAIN}|{SHORT})[23]?)"
UNITS = (
    BRACKETS,
    re.compile(rf"(?P<stem>.+?)(?: ?[/,] ?| ?)(?P<unit>{SHARE}|° ?[cf]?)"),
    re.compile(rf"(?P<stem>.+?)(?: in | )(?P<unit>(?:{PLAIN}|{SHORT}){PER}|(?:{PLAIN}))"),
    re.compile(rf"(?P<stem>.+?)(?: ?/ ?| in )(?P<unit>(?:{PLAIN}|{SHORT}){PER}?)"),
    re.compile(rf"(?P<unit>{SHARE}) ?(?P<stem>.+)"),
)
REPLICATE = re.compile(
    r"(.*?[^\d\s_#])[ _]?(?:(?:rep|replicate|repeat|run|no)\.? ?|#)?(\d\d?)( ?[(\[/%°].*)?"
)
# In brackets after a name, these make another quantity of it.
NOT_A_UNIT = re.compile(
    r"\b(r?sd|se|sem|st\.?d\.?(ev|dev|err)?|s\.[de]|err|error|var|variance|deviation|sigma|"
    r"uncertainty|log\d*|ln|predicted)\b|±|\+/?-|\N{GREEK SMALL LETTER SIGMA}|95 ?% ?ci"
)
# Beside a metric's name, these mark no result. A parameter's target is its setting.
NOT_A_RESULT = re.compile(
    r"(?<!of )\b(target|goal|aim|spec|specification|expected|plan|planned|desired|required|"
    r"nominal|limit|threshold|forecast|pred|set ?point|soll|ziel|cv)\b"
)
# Beside a name, these say that a column holds the real value, or another measurement of it.
REMEASURED = re.compile(
    r"actual|measured|weighed|real|observed|achieved|corrected|ist|gemessen|repeat(ed)?|"
    r"rep(licate)?|dup(licate)?|triplicate|retest|rerun"
)
FILLER = re.compile(r"as|value|no|\d+")
SPELLINGS = {
    r"(°|deg(rees?)?)?c(elsius)?": "°c",
    r"(°|deg(rees?)?)f": "°f",
    r"deg(rees?)?": "°",
    r"(in|wt\.?)?%|percent|pct": "%",
    r"grams?": "g",
    r"sec(onds?|s)?": "s",
    r"min(utes?|s)": "min",
    r"hours?|hrs?": "h",
    r"cps": "cp",
    rf"({REMEASURED.pattern}|mean|average|target|plan(ned)?)?\d*": "",  # these are no units
}


def bare(text: str) -> str:
    """Folded text without spaces, brackets and the marks that join words."""
    return re.sub(r"[\s_()\[\]]+|(?<=[^\W\d])[-.](?=\w)", "", text)


def without_units(text: str) -> list[str]:
    """Folded text without its last unit, then without its last two, and so on."""
    stem, unit = _split(text) if len(text) < LONGEST else (text, "")
    return [] if stem == text or NOT_A_UNIT.search(unit) else [stem, *without_units(stem)]


def _split(text: str) -> tuple[str, str]:
    """Folded text without its last unit, and that unit."""
    parts = next(filter(None, (pattern.fullmatch(text) for pattern in UNITS)), None)
    if parts is None:
        return text, ""
    return parts["stem"].rstrip(" /,"), parts["unit"] or parts.groupdict().get("other") or ""


def unit_of(title: Any) -> str:
    """The unit in a title, or an empty text if it has none."""
    text = folded(title)[-LONGEST:]
    return "%" if re.match(SHARE, text) else _split(text)[1]


def canonical_unit(unit: str) -> str:
    """One spelling for a unit that has several: `°c` for `deg C` and for `Celsius`."""
    text = re.sub(r"[\s·*]", "", folded(unit))
    return next((each for pattern, each in SPELLINGS.items() if re.fullmatch(pattern, text)), text)


def as_replicate(title: Any) -> tuple[str, int] | None:
    """A replicate's title without its number, and that number: `foam (mm)`, 2 for `Foam 2 (mm)`."""
    parts = REPLICATE.fullmatch(folded(title)[:LONGEST])
    return (f"{parts[1]}{parts[3] or ''}", int(parts[2])) if parts else None


def words_of(title: Any) -> tuple[str, ...]:
    """The words and numbers of a title: `FoamRep2` has foam, rep and 2."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", str(title)[:LONGEST])
    return tuple(re.findall(r"[^\W\d_]+|\d+", folded(spaced)))


def unnumbered(title: Any) -> tuple[str, ...]:
    """The words of a title without its numbers, so that `Foam 1` and `Foam 2` have the same."""
    return tuple(word for word in words_of(title) if not word.isdigit())


def may_be_a_result(title: Any) -> bool:
    """Whether a title is free of words such as `target` and `sd`, which mark no result."""
    text = " ".join([folded(title)[:LONGEST], *words_of(title)])
    return not (NOT_A_RESULT.search(text) or NOT_A_UNIT.search(text))


def is_remeasured(title: str, name: tuple[str, ...], is_metric: bool) -> bool:
    """Whether a title that has the words `name` in it marks another measurement of that name.

    It is true for `Water actual (g)` and a metric's `Foam 2`, but not `Actual water temperature`.
    """
    extra = [word for word in words_of(title) if word not in name]
    outside = [w for w in words_of(re.sub(r"\([^()]*\)|\[[^\[\]]*\]", " ", title)) if w not in name]
    is_marked = any(map(REMEASURED.fullmatch, extra)) or (is_metric and outside == ["2"])
    is_plain = all(REMEASURED.fullmatch(word) or FILLER.fullmatch(word) for word in outside)
    return is_marked and is_plain and may_be_a_result(" ".join(extra))


def labels_of(titles: Sequence[Any]) -> list[str]:
    """A different label for each column, by which `columns=` and messages refer to it.

    The second `Foam` is `Foam.1`, as in pandas. So is an untitled column after the first, which is
    what a merged header leaves. Columns before the first title have an empty label.
    """
    texts = ["" if is_blank(title) else str(title) for title in titles]
    labels, written, repeats, last = [], set(texts), Counter[str](), ""
    for text in texts:
        label = last = text or last
        while last and repeats[last] and label in written:
            label = f"{last}.{repeats[last]}"
            repeats[last] += 1
        repeats[last] = repeats[last] or 1
        labels.append(label)
    return labels
