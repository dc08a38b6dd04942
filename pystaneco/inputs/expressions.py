"""The expressions that a formula may hold: columns, arithmetic and the documented transforms.

Formulas are stored in saved fits and evaluated on loading, so nothing else is ever let through.
"""

import ast
import re
from types import SimpleNamespace
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS as _FORMULAIC_TRANSFORMS

from pystaneco.errors import InputError
from pystaneco.inputs.checks import suggestion

_MATHEMATICS = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
_FORMULAIC = ("C", "I", "center", "scale", "poly", "bs", "cr", "cc", "Treatment", "Sum")
_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.poly")
TRANSFORMS = frozenset([*_MATHEMATICS, *(f"np.{name}" for name in _MATHEMATICS), *_FORMULAIC, *_CONTRASTS])

_FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in _MATHEMATICS}
CONTEXT: dict[str, Any] = {**_FUNCTIONS, "np": SimpleNamespace(**_FUNCTIONS, pi=np.pi)}
_CALL = "_call_"
"""Calls are evaluated under this prefix, so that a column may be named C, scale or Treatment."""
CONTEXT |= {_CALL + name: (_FORMULAIC_TRANSFORMS | _FUNCTIONS)[name] for name in (*_MATHEMATICS, *_FORMULAIC)}
_STATEFUL = ("center", "scale", "poly", "bs", "cr", "cc")

_FROM_R = {
    "factor": "Write C(x) for a factor.",
    "offset": "The count models take effort as exposure=.",
    "cbind": 'Join several responses with "+", as in "a + b ~ x".',
}

_PLAIN = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)
_QUOTED = re.compile(r"`([^`]*)`")


def columns_in(expression: str) -> list[str]:
    """The columns that an expression reads. Anything beyond the documented transforms is an error."""
    tree, aliases = _parse(expression)
    return list(dict.fromkeys(aliases.get(name, name) for name in _names(tree.body, expression)))


def rewritten(expression: str, centred: bool, calls: set[str] | None = None) -> str:
    """An expression that means the same, in the form that formulaic evaluates rightly.

    Formulaic keeps a call's state by its spelling, with the punctuation of columns' names blanked. So a stateful call
    that would look like another, here or among the formula's earlier `calls`, is spelt differently. B-splines extend
    past the data. With `centred`, cubic splines leave out the constant.
    """
    tree, aliases = _parse(expression)
    seen = set() if calls is None else calls

    def spelling(call: ast.Call) -> str:
        if calls is None:
            return ast.unparse(call)
        return re.sub(r"_column_\d+", lambda alias: re.sub(r"\W", "_", aliases[alias[0]]), ast.unparse(call))

    for node in reversed([node for node in ast.walk(tree) if isinstance(node, ast.Call)]):
        name, given = ast.unparse(node.func), {keyword.arg for keyword in node.keywords}
        for function, keyword, value in [("bs", "extrapolation", "extend")] + centred * [
            ("cr", "constraints", "center"),
            ("cc", "constraints", "center"),
        ]:
            if name == function and keyword not in given:
                node.keywords.append(ast.keyword(keyword, ast.Constant(value)))
        for contrast in _bare_contrasts(node):
            contrast.id = _CALL + contrast.id
        if isinstance(node.func, ast.Name):
            node.func.id = _CALL + name
        while name in _STATEFUL and node.args and spelling(node) in seen:
            node.args[0] = ast.UnaryOp(ast.UAdd(), node.args[0])
        seen.add(spelling(node))
    return re.sub(r"_column_\d+", lambda alias: f"`{aliases.get(alias[0], alias[0])}`", ast.unparse(tree))


def _bare_contrasts(call: ast.Call) -> list[ast.Name]:
    """`Treatment` and `Sum` are contrasts where C() takes one, and columns anywhere else."""
    places = [*call.args[1:2], *(keyword.value for keyword in call.keywords if keyword.arg == "contrasts")]
    named = [node for node in places if isinstance(node, ast.Name) and node.id in ("Treatment", "Sum")]
    return named if ast.unparse(call.func) == "C" else []


def _parse(expression: str) -> tuple[ast.Expression, dict[str, str]]:
    """The expression's tree, and the columns in backticks by their stand-ins there."""
    quoted = _QUOTED.findall(expression)
    if any(set(name) & set("'\"\\") for name in quoted) or "#" in _QUOTED.sub("", expression):
        # Quotes inside backticks, or a comment, could hide code from the check below.
        raise InputError(f"Cannot read {expression!r} in the formula. Rename the column without quotes.")
    aliases = {f"_column_{position}": name for position, name in enumerate(quoted)}
    keys = iter(aliases)
    try:
        tree = ast.parse(_QUOTED.sub(lambda _: next(keys), expression).strip(), mode="eval")
    except (SyntaxError, ValueError) as error:
        raise InputError(f"Cannot read {expression!r} in the formula: {error}.") from None
    return tree, aliases


def _names(node: ast.AST, expression: str) -> list[str]:
    if isinstance(node, ast.Name):
        return [node.id]
    if isinstance(node, ast.Constant):
        if "_column_" in str(node.value):
            raise InputError(f"Cannot read {expression!r} in the formula: it has a backtick inside quotes.")
        return []
    if isinstance(node, ast.BitXor):
        raise InputError(f"Cannot read {expression!r} in the formula. A power is written x**2.")
    if isinstance(node, _OPERATORS):
        return []
    if isinstance(node, ast.Attribute) and ast.unparse(node) in (*_CONTRASTS, "np.pi"):
        return []
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        if name not in TRANSFORMS:
            advice = _FROM_R.get(name) or suggestion(name, sorted(TRANSFORMS))
            raise InputError(f"A formula cannot call {name!r}. {advice}")
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        children: list[ast.AST] = [child for child in arguments if child not in _bare_contrasts(node)]
    elif isinstance(node, _PLAIN):
        children = list(ast.iter_child_nodes(node))
    else:
        raise InputError(
            f"A formula cannot hold {ast.unparse(node)!r} (in {expression!r}). Compute it as a column first. "
            "A column name with spaces or dots goes in backticks, like `soil pH`."
        )
    return [name for child in children for name in _names(child, expression)]
