"""How models, fits and their tables show themselves, at a prompt and in a notebook."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd


def captioned(table: pd.DataFrame, caption: str) -> pd.DataFrame:
    """The same table, which now prints with a caption. Its type and values stay as they are.

    A subclass would not compare equal to a plain table, so the two methods that pandas displays with are replaced on
    this one object. What is made from it prints plainly.
    """

    def to_string(*arguments: Any, **options: Any) -> Any:
        text = type(table).to_string(table, *arguments, **options)
        return f"{text}\n{caption}" if {"show_dimensions", "line_width"} <= set(options) else text  # as repr() calls it

    def to_html() -> str | None:
        return (html := type(table)._repr_html_(table)) and html + paragraph(caption)

    if caption:
        object.__setattr__(table, "to_string", to_string)
        object.__setattr__(table, "_repr_html_", to_html)
    return table


def units_caption(units: Mapping[str, str]) -> str:
    labels = {unit: [label for label in units if units[label] == unit] for unit in units.values()}
    return "\n".join(f"In {unit}: {', '.join(named)}" for unit, named in labels.items())


def with_units(table: pd.DataFrame, units: Mapping[str, str]) -> pd.DataFrame:
    return table.assign(unit=[units.get(label, "") for label in table.index]) if units else table


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>" if text else ""


def pairs(values: Mapping[str, Any]) -> str:
    cells = (f'<td style="text-align: left">{escape(str(value))}</td>' for value in values.values())
    rows = (f"<tr><th>{escape(str(name))}</th>{cell}</tr>" for name, cell in zip(values, cells, strict=True))
    return f"<table>{''.join(rows)}</table>"


def checks(problems: Sequence[str], remarks: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(problem)}</li>" for problem in problems)
    look = "border-left: 4px solid #D55E00; padding: .5rem 2rem"
    found = f'<ul class="problems" style="{look}">{items}</ul>' if items else paragraph("No problems found.")
    return found + "".join(paragraph(f"Note: {remark}") for remark in remarks)


def folded(title: str, html: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{html}</details>"
