"""Hold what is offered against a program's declarations. Each error is at the user's line, and says what to write."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.engine.declarations import Declaration, value_of
from pystaneco.engine.program import Program
from pystaneco.errors import InputError
from pystaneco.inputs.checks import reject_rows, suggestion

TO_FORECAST = "To forecast, fit the later times in rows with no response, or declare N_new and an unbounded time_new."
NEW = "_new"
OUTPUTS = {
    "log_lik": "each row's log density",
    "y_rep": "a new response for each row",
    "y_mean": "each row's expected response",
}
_GIVEN_BY = {
    "coords": "coords D n_places places place",
    "time": "T dt time T_new",
    "mesh": "n_nodes nodes n_cells cells corner corner_weight",
    "graph": "n_areas n_edges edge_from edge_to n_islands islands n_components component area_index",
    "knots": "n_knots knots",
    "ordinal": "K",
}
_ALWAYS_GIVEN = ("N", "J", "P", "X", "y", "y_seen", "prior_only", "outputs")


def keeps_fitted_rows(program: Program) -> bool:
    """Whether a program takes new rows beside the fitted ones, and not in their place."""
    return f"N{NEW}" in program.declared("data")


def row_name(name: str) -> str:
    return name.removesuffix(NEW)


def optional_counts(program: Program) -> list[str]:
    """The counts whose comment starts with "optional". Each is 0 if nothing gives it, and what it sizes is empty."""
    counts = [each for each in program.declarations("data").values() if each.sizes == () and each.type == "int"]
    return [each.name for each in counts if program.comment_on(each).lower().startswith("optional")]


def left_empty(program: Program, values: Mapping[str, Any]) -> dict[str, Any]:
    """The optional inputs that `values` lack."""
    found: dict[str, Any] = {name: 0 for name in optional_counts(program) if name not in values}
    for name, declaration in program.declarations("data").items():
        if name not in values and set(declaration.sizes or ()) & set(found):
            found[name] = np.zeros([int(value_of(size, {**values, **found}) or 0) for size in declaration.sizes or ()])
    return found


def filled_columns(
    program: Program, table: pd.DataFrame, given: Iterable[str], options: Mapping[str, Any]
) -> dict[str, Any]:
    """The declarations that are named after a column, and that neither the formula nor an option fills."""
    taken = {*_ALWAYS_GIVEN, *given, *(name.removesuffix("_columns") for name in optional_counts(program))}
    taken |= {
        name for option, filled in _GIVEN_BY.items() if options.get(option) is not None for name in filled.split()
    }
    known = {*table.columns, *table.index.names} - taken
    return {name: name for name, each in program.declarations("data").items() if name in known and each.sizes != ()}


def require_filled(program: Program, offered: Iterable[str], columns: Iterable[Any]) -> None:
    """Refuse the first declaration that nothing fills."""
    offered = set(offered)
    declared = program.declarations("data")
    for name, declaration in declared.items():
        if name not in offered:
            advice = _how_to_fill(name, declared, offered, list(columns))
            raise InputError(f"{program.where(declaration)}: nothing fills the data {name!r}. {advice}")


def _how_to_fill(name: str, declared: Mapping[str, Declaration], offered: set[str], columns: list[Any]) -> str:
    for variable, size in (("y", "N"), ("X", "N"), ("X", "P"), ("y", "J")):
        sizes = declared[variable].sizes if variable in declared else None
        if sizes and list(sizes[size != "N" :][:1]) == [name]:
            return f"It is a size of {variable}, so call it {size}."
    for option, filled in _GIVEN_BY.items():
        if {name, row_name(name)} & set(filled.split()):
            return f"Give the model {option}=, which fills it."
    if name.endswith(NEW) and "N_new" not in declared:
        return "Declare `int<lower=0> N_new;` before it."
    if name.endswith(NEW):
        return f"It is the twin of {row_name(name)!r} for new rows, so declare that too, with a value for each row."
    if name.endswith("_levels"):
        return f"Declare `array[N] int {name.removesuffix('_levels')};` too, for a column of labels."
    if name.endswith("_columns"):
        return f'Give its design, as in extra_data={{"{name.removesuffix("_columns")}": "~ wind + observer"}}.'
    near = suggestion(name, [*columns, *sorted(offered)])
    hint = f" {near}" if near.startswith("Did") else ""
    return f'Name it after a column of the data, or give it in extra_data={{"{name}": ...}}.{hint}'


def as_declared(program: Program, values: Mapping[str, Any], rows: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """Each of the program's data, in its declared shape and type. `rows` has the table behind each row's input."""
    found = {}
    for name, declaration in program.declarations("data").items():
        where = f"{program.where(declaration)}: {name}"
        value = _shaped(np.asarray(values[name]), declaration, values, where, name in rows)
        _check_values(value, declaration, values, where, rows.get(name))
        value = value.astype(int if declaration.type == "int" else float)
        found[name] = value if value.ndim else value.item()
    return found


def _shaped(value: Any, declaration: Declaration, data: Mapping[str, Any], where: str, by_row: bool) -> Any:
    """An axis of length one may be left out, so that one response or one coordinate can be a vector."""
    if declaration.sizes is None:
        return value
    sizes = [value_of(size, data) for size in declaration.sizes]
    if value.ndim == len(sizes) + 1 and value.shape[-1] == 1 and (sizes or not by_row):
        value = value[..., 0]
    if value.ndim != len(sizes) or any(
        size not in (None, found) for size, found in zip(sizes, value.shape, strict=True)
    ):
        declared = f"has the sizes [{', '.join(declaration.sizes)}]" if sizes else "is a single value"
        written = _written(declaration, value.shape, data, by_row)
        raise InputError(f"{where} {declared}, but what fills it has the shape {value.shape}. Write `{written}`.")
    return value


def _written(declaration: Declaration, shape: tuple[int, ...], data: Mapping[str, Any], by_row: bool) -> str:
    """A declaration that would suit a value of this shape."""
    name = declaration.name
    last = {"X": "P", "y": "J", "y_seen": "J", "coords": "D"}.get(row_name(name), f"{row_name(name)}_columns")
    sizes = [str(size) for size in shape]
    if by_row:
        sizes[0] = "N_new" if name.endswith(NEW) else "N"
        sizes[1:] = [last if last in data else size for size in sizes[1:]]
        sizes = sizes[:1] if row_name(name) == "y" and shape[1:] == (1,) else sizes
    kind = "int" if declaration.type == "int" else "real"
    if not sizes:
        return f"{kind} {name};"
    if kind == "real" and len(sizes) <= 2:
        return f"{'vector' if len(sizes) == 1 else 'matrix'}[{', '.join(sizes)}] {name};"
    return f"array[{', '.join(sizes)}] {kind} {name};"


def _check_values(
    value: Any, declaration: Declaration, data: Mapping[str, Any], where: str, table: pd.DataFrame | None
) -> None:
    def reject(bad: Any, problem: str, advice: str) -> None:
        if table is not None and bad.any():
            reject_rows(table, bad.reshape(len(table), -1).any(axis=1), f"{where} {problem}", advice)
        if bad.any():
            raise InputError(f"{where} {problem}: it is {value[bad].flat[0]:g}. {advice}")

    if declaration.type == "int":
        reject(value % 1 != 0, "is declared int, but is not a whole number", "Declare it real, or a vector.")
    advice = "Correct the data, or the bound."
    if row_name(declaration.name) == "place":
        advice = "The place was not fitted. To predict for it, fit it in a row with no response, or use coords."
    elif row_name(declaration.name) == "time":
        advice = TO_FORECAST
    for side, outside, words in (("lower", np.less, "under"), ("upper", np.greater, "over")):
        if side in declaration.bounds and (limit := value_of(declaration.bounds[side], data)) is not None:
            reject(outside(value, limit), f"is {words} its {side} bound, {declaration.bounds[side]},", advice)


def row_variables(program: Program) -> list[str]:
    """The variables besides the outputs that the program computes for each row."""
    computed = program.declarations("transformed parameters", "generated quantities")
    by_row = [
        row_name(name)
        for name, each in computed.items()
        if each.sizes in (("N",), ("N_new",), ("N", "J"), ("N_new", "J"))
    ]
    return [name for name in dict.fromkeys(by_row) if name not in OUTPUTS]


def require_output(program: Program, name: str, purpose: str) -> None:
    if name not in program.declared():
        size = "N_new" if name.endswith(NEW) else "N"
        raise InputError(
            f"{program.where_outputs_go()}: {purpose} needs {OUTPUTS.get(row_name(name), 'it for new rows')}. "
            f"Add `vector[{size}] {name}` to the generated quantities, and fit again."
        )


def check_output_sizes(program: Program) -> None:
    """An output has one value for each row, or for each row and response."""
    for name, declaration in program.declarations("transformed parameters", "generated quantities").items():
        if row_name(name) in OUTPUTS and declaration.sizes == ():
            size = "N_new" if name.endswith(NEW) else "N"
            raise InputError(
                f"{program.where(declaration)}: {name} is one number, but it must be {OUTPUTS[row_name(name)]}. "
                f"Write `vector[{size}] {name}`."
            )
