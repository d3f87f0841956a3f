"""Refusing text that Ax would execute, or take for ever to read."""

from __future__ import annotations

import ast
import builtins
import keyword
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ax.exceptions.core import AxError
from ax.utils.common.string_utils import SYMPY_GLOBALS, sanitize_name

from ax_manifold.errors import ManifoldInputError

MOST_CHARACTERS, MOST_OPERATIONS, MOST_NESTING, MOST_DIGITS = 100_000, 2_000, 50, 1_000

# Ax hands the text in objects of these types to SymPy, which evaluates it as Python.
EVALUATED_TYPES = re.compile("Constraint|Objective|Threshold|Derived")
FUNCTIONS = {"log", "exp", "sqrt", "abs", "Abs", "Min", "Max"}
ARITHMETIC = (
    *(ast.Expression, ast.Tuple, ast.Compare, ast.BinOp, ast.UnaryOp, ast.Name, ast.Constant),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.FloorDiv, ast.Mod),
    *(ast.unaryop, ast.cmpop, ast.Load),
)
# The names that SymPy takes for something other than a variable. `oo` is its infinity.
RESERVED = frozenset({*keyword.kwlist, *SYMPY_GLOBALS, *dir(builtins)} - {"oo"})
_ESCAPE = "__reserved__"


def escaped(text: str) -> str:
    """`text` with a mark on each reserved name, so that SymPy reads it as a variable."""
    return re.sub(r"\b[^\W\d]\w*\b(?!\()", lambda m: m[0] + _ESCAPE * (m[0] in RESERVED), text)


def unescaped(text: str) -> str:
    return text.replace(_ESCAPE, "")


def check_size(text: str) -> None:
    """Refuse text so long or deep that parsing it would exhaust the stack."""
    depth = deepest = 0
    for bracket in re.findall(r"[()]", text[: MOST_CHARACTERS + 1]):
        depth += 1 if bracket == "(" else -1
        deepest = max(deepest, depth)
    for size, most, what in (
        (len(text), MOST_CHARACTERS, "characters"),
        (len(re.findall(r"\s[-+]|[-+](?=[\s(+-])|[*/]", text)) // 2, MOST_OPERATIONS, "terms"),
        (deepest, MOST_NESTING, "levels of brackets"),
    ):
        if size > most:
            raise ValueError(f"the expression {text!r:.60} has over {most} {what}. Shorten it")


def _digits(tree: ast.AST) -> float:
    """A bound on the digits of any number that exact arithmetic meets in an expression."""
    digits: dict[ast.AST, float] = {}
    for node in reversed(list(ast.walk(tree))):  # children first, without recursion
        parts = [digits[child] for child in ast.iter_child_nodes(node)]
        if isinstance(node, ast.Constant):
            size = abs(node.value)  # type: ignore[arg-type]
            digits[node] = abs(math.log10(size)) if size else 0.0
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            digits[node] = max(digits[node.left], 1) * 10 ** min(digits[node.right], 9)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "exp":
            digits[node] = 10 ** min(max(parts), 9)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            digits[node] = max(parts) + math.log10(1 + 10 ** -abs(parts[0] - parts[2]))
        else:
            digits[node] = sum(parts) if isinstance(node, ast.BinOp) else max(parts, default=0.0)
    return max(digits.values())


def check_expression(text: str, names_have_parentheses: bool = True) -> None:
    """Raise ValueError unless `text` is arithmetic of a size that SymPy reads promptly."""
    check_size(text)
    try:
        plain = escaped(re.sub(r"%\s*$", "", text).replace("^", "**"))
        plain = sanitize_name(plain, sanitize_parens=names_have_parentheses)
        tree = ast.parse(plain.strip(), mode="eval")
    except (SyntaxError, ValueError, AxError, RecursionError, MemoryError):
        tree = None
    if tree is None or not all(
        getattr(node.func, "id", None) in FUNCTIONS
        if isinstance(node, ast.Call)
        else isinstance(node, ARITHMETIC)
        and (not isinstance(node, ast.Constant) or isinstance(node.value, int | float))
        for node in ast.walk(tree)
    ):
        raise ValueError(
            f"the expression {text!r:.80} is more than arithmetic. Use numbers, + - * / and names "
            "of letters, digits, spaces and underscores"
        )
    if _digits(tree) > MOST_DIGITS or re.search(r"(?<![\w.])[\d.]+[eE][-+]?[\d_]{4}", text):
        raise ValueError(
            f"the expression {text!r:.80} makes numbers of over {MOST_DIGITS} digits. Use "
            "smaller powers"
        )


def _texts(value: Any) -> Iterator[str]:
    """The strings in a field that may end up in an expression."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item)
    elif isinstance(value, dict) and "__type" not in value:
        yield from _texts([*value, *value.values()])
    elif isinstance(value, dict) and not EVALUATED_TYPES.search(str(value["__type"])):
        yield from _texts([value.get("name"), value.get("value")])


def _require_arithmetic(field: Any, names_have_parentheses: bool = True) -> None:
    for text in _texts(field):
        check_expression(text, names_have_parentheses)


def refuse_code(entry: dict[str, Any]) -> dict[str, Any]:
    """Pass one object of Ax's JSON through, or raise ValueError."""
    kind = str(entry.get("__type", ""))
    if "Derived" in kind:
        _require_arithmetic(entry.get("expression_str"), names_have_parentheses=False)
    elif EVALUATED_TYPES.search(kind) and not kind.endswith("Config"):
        _require_arithmetic(list(entry.values()))
    return entry


def _refuse_nested_code(value: Any) -> None:
    if isinstance(value, dict):
        value = list(refuse_code(value).values())
    if isinstance(value, list):
        for item in value:
            _refuse_nested_code(item)


def _refuse_code_in_row(row: Any, _context: Any) -> None:
    columns = vars(row)
    try:
        _refuse_nested_code(list(columns.values()))
        _require_arithmetic(columns.get("expression_str"), names_have_parentheses=False)
        for name, weight in (columns.get("constraint_dict") or {}).items():
            _require_arithmetic([name, str(weight)])
        if "intent" in columns:  # a metric
            properties = columns.get("properties") or {}
            _require_arithmetic(properties.get("expression"))
            _require_arithmetic(properties.get("expression_str"), names_have_parentheses=False)
            # Ax's older classes take names such as "yield %". Those can call nothing.
            if columns["intent"].value != "tracking" and re.search("[('\"]", columns["name"]):
                _require_arithmetic(columns["name"])
    except ValueError as error:
        raise ManifoldInputError(
            f"The stored experiment is refused, because {error}. Restore the database from a "
            "copy. If you trust it, a stock Client opens it unchecked."
        ) from None


@contextmanager
def checking_rows() -> Iterator[None]:
    """Check each row that is read from Ax's tables, before Ax decodes it."""
    from ax.storage.sqa_store.sqa_classes import Base
    from sqlalchemy import event

    event.listen(Base, "load", _refuse_code_in_row, propagate=True)
    try:
        yield
    finally:
        event.remove(Base, "load", _refuse_code_in_row)
