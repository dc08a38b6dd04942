"""Simulated reaches: a field stepped by hand-assembled linear elements, or an exact Gaussian plume."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import erfc, erfcx

import pystaneco as pse
from stress.fields import Scene, field_cases
from stress.harness import Case


def _stepped(rng: np.random.Generator, times: int, x: Any, drift: float, spread: float, shocks: float) -> Any:
    mass, change = np.zeros((2, len(x), len(x)))
    for left in range(len(x) - 1):
        cell = slice(left, left + 2)
        mass[cell, cell] += np.array([[2, 1], [1, 2]]) / 6
        change[cell, cell] += drift * np.array([[-1, 1], [-1, 1]]) / 2 + spread * np.array([[1, -1], [-1, 1]])
    root = np.linalg.cholesky(np.exp(-np.abs(x[:, None] - x) / 2))
    frames = [2 * root @ rng.standard_normal(len(x))]
    for _ in range(times - 1):
        pushed = (mass - change / 2) @ frames[-1] + shocks * mass @ root @ rng.standard_normal(len(x))
        frames.append(np.linalg.solve(mass + change / 2, pushed))
    return np.array(frames)


def reach(
    rng: np.random.Generator,
    times: int = 9,
    noise: float = 0.3,
    drift: float = 0.4,
    spread: float = 0.2,
    shocks: float = 0.5,
    plume: bool = False,
    every: int = 1,
    copies: int = 1,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    t, x = np.indices((times, 18 if plume else 7), dtype=float)
    width = 3 + 2 * spread * t
    exact = 8 * np.exp(-((x - 7 - drift * t) ** 2) / (2 * width)) / np.sqrt(width)
    field = exact if plume else _stepped(rng, times, x[0], drift, spread, shocks)
    table = pd.DataFrame({"t": t.ravel(), "x": x.ravel(), "z": field.ravel()})
    table = pd.concat([table[table["x"] % every == 0]] * copies, ignore_index=True)
    truth = {"advection(x)": drift, "diffusion": spread, "observation_variance": noise**2}
    return table.assign(z=rng.normal(table["z"], noise)), truth


def injection(
    rng: np.random.Generator, stations: Any, times: Any, speed: float, spread: float, noise: float, decay: float = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Samples of the exact solution (Ogata and Banks's, with decay), and its inflow at x = 0: one from t = 1 to 4."""
    t, x = (grid.ravel() for grid in np.meshgrid(times, stations, indexing="ij"))
    fast = np.sqrt(speed**2 + 4 * decay * spread)

    def since(start: float) -> Any:
        age = np.maximum(t - start, 1e-9)
        behind, ahead = ((x + sign * fast * age) / (2 * np.sqrt(spread * age)) for sign in (-1, 1))
        return np.exp(x * (speed - fast) / (2 * spread)) * (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2

    inflow = pd.DataFrame({"t": [0, 1, 1, 4, 4, 30], "z": [0, 0, 1, 1, 0, 0]})
    return pd.DataFrame({"t": t, "x": x, "z": rng.normal(since(1) - since(4), noise)}), inflow


def build(table: pd.DataFrame, **options: Any) -> pse.AdvectionDiffusion:
    return pse.AdvectionDiffusion("z", table, coords="x", time="t", **options)


def cases() -> Iterator[Case]:
    powers = {"advection(x)": (0, 1, -1), "diffusion": (0, 2, -1), "observation_variance": (2, 0, 0)}
    own: dict[str, Any] = {
        "no-process-noise": ({"shocks": 0}, {}),
        "hardly-any-noise": ({"shocks": 1e-3, "noise": 1e-3}, {}),
        "exact-plume": ({"plume": True, "noise": 0.05}, {}),
        "still-water": ({"drift": 0}, {}),
        "fast-and-backward": ({"drift": -1.6}, {}),
        "strong-diffusion": ({"spread": 2}, {}),
        "three-stations": ({"every": 3, "times": 17}, {"mesh": pse.Mesh.line(range(7))}),
        "replicates": ({"copies": 3}, {}),
        "two-times": ({"times": 2}, {}),
    }
    yield from field_cases(Scene(reach, build, powers, own))
    table = reach(np.random.default_rng(99))[0]
    static = table.assign(z=np.random.default_rng(100).normal(size=len(table)))
    yield Case("no-signal", lambda: build(static), {"observation_variance": 1})
    yield Case("rows-entered-twice", lambda: build(pd.concat([table, table], ignore_index=True)), {}, "entered twice")
    for seed, (name, stations, decay, options) in enumerate(
        [
            ("inflow", [2, 4, 6], 0, {}),
            ("inflow-and-decay", [2, 4, 6], 0.2, {"decay": "constant"}),
            ("inflow-estimated", [2, 4, 6], 0, {"inflow": "estimated"}),
        ],
        start=101,
    ):
        samples, inflow = injection(np.random.default_rng(seed), stations, np.arange(17) / 2, 2, 1, 0.05, decay)
        truth = {"advection(x)": 2, "diffusion": 1} | ({"decay": decay} if decay else {})
        yield Case(name, partial(build, samples, **{"inflow": inflow} | options), truth)
