"""Simulated transects: a clamped plate that walks over a line whose ends are autoregressions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import pystaneco as pse
from stress.fields import Scene, field_cases
from stress.harness import Case


def transect(
    rng: np.random.Generator,
    times: int = 4,
    noise: float = 0.25,
    drift: float = 0.5,
    height: float = 3,
    radius: float = 2,
    places: int = 21,
    scattered: bool = False,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    ends, knot, frames = rng.normal(0, 0.5, 2), 5 - drift * times / 2, []
    for t in range(times):
        ends, knot = rng.normal(0.6 * ends, 0.4), rng.normal(knot + drift, 0.3)
        x = rng.uniform(0, 10, places) if scattered else np.linspace(0, 10, places)
        r = np.clip(np.abs(x - knot) / radius, 1e-9, 1)
        field = np.interp(x, [0, 10], ends) + height * rng.normal(1, 0.15) * (1 - r**2 + 2 * r**2 * np.log(r))
        frames.append(pd.DataFrame({"t": float(t), "x": x, "z": rng.normal(field, noise)}))
    truth = {"observation_variance": noise**2} | ({"knot_radius": radius, "drift(x)": drift} if height else {})
    return pd.concat(frames, ignore_index=True), truth


def build(table: pd.DataFrame, **options: Any) -> pse.MovingKnotDynamics:
    return pse.MovingKnotDynamics("z", table, "x", "t", **{"fixed_knots": 2, "moving_knots": 1} | options)


def cases() -> Iterator[Case]:
    powers = {"observation_variance": (2, 0, 0), "knot_radius": (0, 1, 0), "drift(x)": (0, 1, 0)}
    own: dict[str, Any] = {
        "no-feature": ({"height": 0}, {}),
        "no-moving-knots": ({"height": 0}, {"moving_knots": 0}),
        "a-hollow": ({"height": -3}, {}),
        "at-rest": ({"drift": 0}, {}),
        "backward": ({"drift": -0.8}, {}),
        "narrow-feature": ({"radius": 1}, {}),
        "wide-feature": ({"radius": 4}, {}),
        "scattered": ({"scattered": True}, {}),
        "few-places": ({"places": 8}, {}),
    }
    yield from field_cases(Scene(transect, build, powers, own))
