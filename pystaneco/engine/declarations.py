"""The type, sizes and bounds with which a Stan program declares a variable."""

import ast
import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pystaneco.engine import source as outline

_SQUARE = ("cov_matrix", "corr_matrix", "cholesky_factor_corr", "cholesky_factor_cov")
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_DECLARATION = re.compile(
    r"\s*(?:array\s*\[(?P<array>[^\[\]]*)\]\s*)?\w+\s*(?:<(?P<bounds>[^;]*?)>\s*)?(?:\[(?P<sizes>[^\[\]]*)\])?\s*\w"
)


@dataclass(frozen=True)
class Declaration:
    """`array[N] vector<lower=0>[2] x` has the type "vector", the sizes ("N", "2") and the bounds {"lower": "0"}."""

    name: str
    type: str
    sizes: tuple[str, ...] | None
    """None where they are too intricate to read, as a tuple's are."""
    bounds: Mapping[str, str]
    line: int


def read_declarations(code: str, block: outline.Span) -> dict[str, Declaration]:
    """The variables that a block declares at its top level. `code` has no comments."""
    found = {}
    for start, end in outline.statements(code, block):
        statement = code[start:end]
        parts = _DECLARATION.match(statement)
        for name, kind in outline.declarations(statement).items():
            position = re.search(rf"\b{re.escape(name)}\b", statement)
            line = code.count("\n", 0, start + (position.start() if position else 0)) + 1
            if parts is None or kind == "tuple":
                found[name] = Declaration(name, kind, None, {}, line)
                continue
            own = _split(parts["sizes"])
            own *= 2 if kind in _SQUARE and len(own) == 1 else 1
            limits = (bound.partition("=") for bound in _split(parts["bounds"]))
            bounds = {side.strip(): limit.strip() for side, _, limit in limits}
            found[name] = Declaration(name, kind, _split(parts["array"]) + own, bounds, line)
    return found


def _split(text: str | None) -> tuple[str, ...]:
    """The items of a list, at the commas that are outside any call."""
    return tuple(" ".join(item.split()) for item in re.split(r",(?![^()]*\))", text)) if text else ()


def value_of(expression: str, data: Mapping[str, Any]) -> float | None:
    """A size or a bound, if it is only sums and products of numbers and of single values in `data`."""

    def evaluate(node: ast.AST) -> float:
        if isinstance(node, ast.Constant):
            return float(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.Name) and np.ndim(data[node.id]) == 0:
            return float(data[node.id])
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return -evaluate(node.operand)
        if isinstance(node, ast.BinOp):
            return _ARITHMETIC[type(node.op)](evaluate(node.left), evaluate(node.right))
        raise KeyError(expression)

    try:
        return evaluate(ast.parse(expression, mode="eval").body)
    except (SyntaxError, KeyError, TypeError):
        return None
