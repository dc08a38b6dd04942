"""The awkward forms that any field's data may take. The three dynamics models share them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stress.harness import Case


@dataclass(frozen=True)
class Scene:
    """A simulator of a transect's `t`, `x` and `z`, and the model of them."""

    simulate: Callable[..., tuple[pd.DataFrame, dict[str, Any]]]
    """Takes a generator and keywords, `noise` and `times` among them. Gives the table and the truth."""
    build: Callable[..., Any]
    powers: Mapping[str, tuple[int, int, int]]
    """Of the units of z, x and t, for each true value."""
    own: Mapping[str, tuple[dict[str, Any], dict[str, Any]]] = field(default_factory=dict)
    """The model's own cases: the simulator's keywords, and the model's."""


def _lose(table: pd.DataFrame, lost: Any) -> pd.DataFrame:
    return table.assign(z=table["z"].mask(lost))


_UNITS = {
    "huge-values": (1e9, 1, 1),
    "tiny-values": (1e-9, 1, 1),
    "metres": (1, 1e3, 1),
    "tiny-lengths": (1, 1e-5, 1),
    "seconds": (1, 1, 3600),
    "years": (1, 1, 1 / 365),
}
_FORMS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "plain": lambda table: table,
    "far-origin": lambda table: table.assign(x=table["x"] + 6e6, t=table["t"] + 1990),
    "dates": lambda table: table.assign(t=pd.Timestamp("2024-02-25") + pd.to_timedelta(table["t"], unit="D")),
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "single-precision": lambda table: table.astype({"z": "float32"}),
    "one-decimal": lambda table: table.assign(z=table["z"].round(1)),
    "a-tenth-missing": lambda table: _lose(table, table.index % 10 == 3),
    "a-third-missing": lambda table: _lose(table, table.index % 7 % 3 == 1),
    "missing-frame": lambda table: table[table["t"] != 2],
    "empty-first-frame": lambda table: _lose(table, table["t"] == 0),
    "empty-last-frame": lambda table: _lose(table, table["t"] == table["t"].max()),
}
_DEGENERATE = {
    "constant": (lambda table: 0.0, "is constant"),
    "frozen": (lambda table: np.sin(table["x"]), "same at every time"),
    "level": (lambda table: np.sin(table["t"]), "same at every place"),
}


def field_cases(scene: Scene) -> Iterator[Case]:
    seeds = iter(range(1000))

    def fresh(**keywords: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
        return scene.simulate(np.random.default_rng(next(seeds)), **keywords)

    def case(name: str, table: pd.DataFrame, truth: Any, cause: str | None = None, **options: Any) -> Case:
        return Case(name, lambda: scene.build(table, **options), truth, cause)

    for name, form in _FORMS.items():
        table, truth = fresh()
        yield case(name, form(table), truth)
    for name, units in _UNITS.items():
        table, truth = fresh()
        truth = {
            label: value * np.prod(np.power(units, scene.powers[label], dtype=float)) for label, value in truth.items()
        }
        yield case(name, table[["z", "x", "t"]] * list(units), truth)
    table, truth = fresh()
    shifted = {label: value + 1e7 * (label == "mean") for label, value in truth.items()}
    yield case("large-mean", table.assign(z=table["z"] + 1e7), shifted)
    for name, (values, cause) in _DEGENERATE.items():
        yield case(name, table.assign(z=values), {}, cause)
    table, truth = fresh(noise=0)
    yield case("no-noise", table, truth | {"observation_variance": (0, 0.02 * table["z"].var())})
    yield case("mostly-noise", *fresh(noise=3))
    yield case("three-times", *fresh(times=3))
    for name, (keywords, options) in scene.own.items():
        yield case(name, *fresh(**keywords), **options)
