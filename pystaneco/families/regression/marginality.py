"""Which terms of a formula contain others, as `I(x**2)`, `I(x * z)` and `x:zone` each contain `x`."""

import ast
import re
from collections import Counter

from pystaneco.inputs.formulas import Design

_SAME_DEGREE = ("I", "center", "scale")


def containing_terms(design: Design, term: str) -> list[str]:
    """The interactions, products and higher powers that contain a term."""
    if term == "1" or term not in design.terms:
        return []
    powers = {name: sum((_of_factor(each, design) for each in own), Counter()) for name, own in design.factors.items()}
    return [other for other in design.terms if powers[term] < powers[other]]


def _of_factor(text: str, design: Design) -> Counter[str]:
    quoted = f"`{text}`" if text in design.columns else text
    names = {name: f"_{position}" for position, name in enumerate(design.columns)}
    plain = re.sub(r"`([^`]*)`", lambda name: name[1] if name[1].isidentifier() else names.get(name[1], "_"), quoted)
    try:
        return _powers(ast.parse(plain, mode="eval").body)
    except SyntaxError:
        return Counter([text])


def _powers(node: ast.expr) -> Counter[str]:
    """The highest power of each quantity. A shift or a change of unit leaves it as it is."""
    match node:
        case ast.Constant():
            return Counter()
        case ast.UnaryOp(ast.USub(), inner):
            return _powers(inner)
        case ast.Call(ast.Name(function), [inner]) if function in _SAME_DEGREE:
            return _powers(inner)
        case ast.BinOp(left, ast.Mult(), right):
            return _powers(left) + _powers(right)
        case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
            return Counter({name: power * own for name, own in _powers(left).items()})
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Div(), right) if not _powers(right):
            return _powers(left)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right) if not _powers(left):
            return _powers(right)
    return Counter([ast.unparse(node)])
