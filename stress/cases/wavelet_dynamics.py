"""Simulated transects whose wavelet coefficients are autoregressions, put together by PyWavelets."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pywt

import pystaneco as pse
from stress.fields import Scene, field_cases
from stress.harness import Case


def transect(
    rng: np.random.Generator,
    times: int = 7,
    noise: float = 0.4,
    memory: float = 0.7,
    pixels: int = 16,
    detail: float = 1,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    sd = np.repeat([2, detail], pixels // 2)
    coefficients, frames = rng.normal(0, sd), []
    for _ in range(times):
        coefficients = rng.normal(memory * coefficients, np.sqrt(1 - memory**2) * sd)
        frames.append(5 + pywt.waverec(np.split(coefficients, 2), "haar"))
    t, x = np.indices((times, pixels), dtype=float).reshape(2, -1)
    truth = {"mean": 5, "observation_variance": noise**2, "variance(smooth)": 4, "autocorrelation(smooth)": memory}
    return pd.DataFrame({"t": t, "x": x, "z": rng.normal(np.ravel(frames), noise)}), truth


def storm(rng: np.random.Generator, shape: tuple[int, ...], drift: Any, noise: float = 0.2) -> pd.DataFrame:
    """Frames (time, *axes) of random waves that drift past, and whose phases wander. Nothing wraps round."""
    t, *axes = np.indices(shape, dtype=float).reshape(len(shape), -1)
    numbers = rng.normal(0, 0.5, (len(axes), 100))
    phases = rng.uniform(0, 2 * np.pi, 100) + rng.normal(0, 0.2, (shape[0], 100)).cumsum(axis=0)
    field = np.cos((np.transpose(axes) - np.outer(t, drift)) @ numbers + phases[t.astype(int)]).sum(axis=1) / 50**0.5
    return pd.DataFrame({"t": t, **dict(zip("xy", axes, strict=False)), "z": rng.normal(field, noise)})


def build(table: pd.DataFrame, **options: Any) -> pse.WaveletDynamics:
    return pse.WaveletDynamics("z", table, "x", "t", **{"wavelet": "haar", "levels": 1, "order": 1} | options)


def cases() -> Iterator[Case]:
    powers = {"mean": (1, 0, 0), "observation_variance": (2, 0, 0), "variance(smooth)": (2, 0, 0)}
    own: dict[str, Any] = {
        "little-memory": ({"memory": 0.15}, {}),
        "long-memory": ({"memory": 0.97}, {}),
        "no-detail": ({"detail": 0}, {}),
        "four-pixels": ({"pixels": 4}, {"coarse": 0}),
        "long-series": ({"times": 25}, {"coarse": 0}),
        "second-order": ({}, {"order": 2}),
    }
    yield from field_cases(Scene(transect, build, powers | {"autocorrelation(smooth)": (0, 0, 0)}, own))
    table, truth = transect(np.random.default_rng(99), times=12, pixels=4)
    yield Case("hidden-process", lambda: build(table), {"mean": 5, "persistence(smooth)": 0.7})
    other, truth = transect(np.random.default_rng(100))
    yield Case("dead-pixel", lambda: build(other[other["x"] != 5]), truth)
    for seed, (name, drift) in enumerate({"drifting": 1.4, "drifting-fast-and-backward": -4.7}.items(), start=101):
        frames = storm(np.random.default_rng(seed), (8, 48), [drift])
        yield Case(name, partial(build, frames, wavelet="db2", levels=2), {"drift(x)": drift, "mean": 0})
