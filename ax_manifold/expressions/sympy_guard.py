"""Refusing text that Ax's parser, SymPy, would execute or take for ever to read."""

from __future__ import annotations

import ast
import builtins
import keyword
import math
import re

from ax.exceptions.core import AxError
from ax.utils.common.string_utils import SYMPY_GLOBALS, sanitize_name

from ax_manifold.expressions.parser import check_size

MOST_DIGITS = 1_000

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
