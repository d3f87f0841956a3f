"""Refusing stored text that Ax would execute while it loads an experiment."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from ax_manifold.errors import ManifoldInputError
from ax_manifold.expressions.sympy_guard import check_expression

# Ax hands the text in objects of these types to SymPy, which evaluates it as Python.
EVALUATED_TYPES = re.compile("Constraint|Objective|Threshold|Derived")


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


def refuse_code_in_row(_session: Any, row: Any) -> None:
    """Check a row of Ax's tables as a session loads it."""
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
