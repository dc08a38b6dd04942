"""From normal predictions of a transformed response to the units of its own column."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pystaneco.arrays import Array
from pystaneco.core.summaries import COLUMNS, summarise_normals, tails
from pystaneco.errors import InputError, warn
from pystaneco.inputs.formulas import Response
from pystaneco.models.spatial_linear.kriging import Joint

_MOST_EXACT = 4000
_SAMPLED = 2003  # a prime, so that it does not fall in step with a grid's rows


@dataclass(frozen=True)
class Scale:
    """The column is exp(rate z) - offset for a normal z; or with no rate, the square of z."""

    rate: float | None
    offset: float = 0

    def undo(self, values: Array) -> Array:
        return (np.exp(self.rate * values) if self.rate else np.maximum(values, 0) ** 2) - self.offset

    def summarise(self, means: Array, variances: Array, averaged: Array, level: float, index: Any) -> pd.DataFrame:
        """A table for a mixture of normals (draw, item), after averaging over more noise of variance `averaged`."""
        if self.rate:
            means, variances = self.rate * means + self.rate**2 * averaged / 2, self.rate**2 * variances
        table = summarise_normals(means, variances, level, index)
        ends = table[["lower", "upper"]].to_numpy()
        if self.rate:
            centres, ends = np.exp(means + variances / 2), np.exp(ends)
            spreads = centres**2 * np.expm1(variances)
        else:
            centres, spreads = means**2 + variances + averaged, variances * (4 * means**2 + 2 * variances)
            ends = np.maximum(ends, 0) ** 2 + averaged.mean(axis=0)[:, None]
        table[["estimate", "lower", "upper"]] = np.column_stack([centres.mean(axis=0), ends]) - self.offset
        return table.assign(sd=np.sqrt(spreads.mean(axis=0) + centres.var(axis=0)))

    def summarise_sum(self, joints: Iterable[Joint], shares: Array, noisy: Array, level: float) -> pd.DataFrame:
        """The same for a weighted sum. At each draw its mean and variance are exact, and its interval is that of a
        shifted lognormal with those and about its skewness."""
        moments = [self._sum_moments(joint, shares[joint.rows], noisy[joint.rows]) for joint in joints]
        means, variances, third = np.array(moments).T[..., None]
        sd = np.sqrt(np.maximum(variances, 0))
        skewness = np.divide(third, sd**3, out=np.zeros(sd.shape), where=sd**3 > 0)
        variation = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)  # the lognormal's sd over its mean
        variation[np.abs(variation) < 1e-9] = 1e-9
        spread, scores = np.sqrt(np.log1p(variation**2)), ndtri((np.arange(20_000) + 0.5) / 20_000)
        values = means + sd * np.expm1(spread * scores - spread**2 / 2) / variation
        ends = np.quantile(values if (shares < 0).any() else np.maximum(values, 0), tails(level), method="hazen")
        estimate, lower, upper = np.append(means.mean(), ends) - self.offset * shares.sum()
        return pd.DataFrame([[estimate, np.sqrt(np.mean(sd**2) + means.var()), lower, upper]], columns=COLUMNS)

    def _sum_moments(self, joint: Joint, shares: Array, noisy: Array) -> tuple[float, float, float]:
        """The mean, the variance and the leading terms of the third central moment."""
        whole, rate = joint.variance + joint.noise, self.rate
        terms = shares * (np.exp(rate * joint.mean + rate**2 * whole / 2) if rate else joint.mean**2 + whole)
        slopes = terms if rate else 2 * shares * joint.mean
        chosen, stands_for = _representatives(np.abs(terms))
        variance = bend = 0.0
        for part, rows in joint.covariance(chosen):
            rows[np.arange(len(part)), part] += (noisy * joint.noise)[part]
            with_sum = (np.expm1(rate**2 * rows) if rate else rows) @ slopes
            variance += (stands_for * slopes)[part] @ with_sum
            variance += 0 if rate else 2 * (stands_for * shares)[part] @ rows**2 @ shares
            bend += (stands_for * (terms if rate else 2 * shares))[part] @ with_sum**2
        return terms.sum(), variance, 3 * bend + ((bend / variance) ** 3 if rate and variance > 0 else 0)


def _representatives(sizes: Array) -> tuple[Array, Array]:
    """The sites whose covariances with the whole sum are computed, and how many sites each stands for.

    A small block has all of them. A large one has a systematic sample in proportion to each site's part of the sum,
    with Horvitz-Thompson weights, so that the work grows with the number of sites and not with its square.
    """
    if len(sizes) <= _MOST_EXACT or not sizes.any():
        return np.arange(len(sizes)), np.ones(len(sizes))
    expected = _SAMPLED * sizes / sizes.sum()
    hits = np.diff(np.floor(np.append(0, np.cumsum(expected)) + 0.5))
    return np.flatnonzero(hits), hits / np.maximum(expected, 1e-300)


_SCALES = {
    "log": Scale(1),
    "log1p": Scale(1, 1),
    "log2": Scale(np.log(2)),
    "log10": Scale(np.log(10)),
    "sqrt": Scale(None),
}
_NAME = r"(?:`[^`]+`|\w+)"


def is_transformed(response: Response) -> bool:
    return not re.fullmatch(_NAME, response.text)


def scale_of(response: Response, back_transform: Any) -> Scale | None:
    """What the option `back_transform=` asks for. None leaves the predictions as they are."""
    if not isinstance(back_transform, bool | np.bool_ | None):
        raise InputError(f"back_transform takes True or False, not {back_transform!r}.")
    if back_transform and not is_transformed(response):
        warn(f"The formula does not transform {response.name!r}, so back_transform=True has nothing to undo.")
    if not back_transform or not is_transformed(response):
        return None
    call = re.fullmatch(rf"(?:np\.)?(\w+)\({_NAME}(?: ?\+ ?(\d*\.?\d*(?:[eE][-+]?\d+)?))?\)", response.text)
    if not call or call[1] not in _SCALES:
        raise InputError(
            f"back_transform=True cannot undo {response.name!r}. It takes log, log1p, log2, log10 or sqrt of a column, "
            "or of a column plus a number."
        )
    return Scale(_SCALES[call[1]].rate, _SCALES[call[1]].offset + float(call[2] or 0))


def transformed_limit(response: Response, limit: Any) -> tuple[float, int]:
    """A limit on the response's column, on the response's own scale; and -1 if the transform reverses order."""
    if isinstance(limit, bool) or not isinstance(limit, int | float | np.number) or not np.isfinite(limit):
        raise InputError(f"The limit must be a number, in the units of the response's column, not {limit!r:.60}.")
    if len(response.columns) > 1:
        raise InputError(f"A limit needs a response that is made from one column, not {response.name!r}.")
    value = float(limit)
    try:
        at, above = response.read(pd.DataFrame({response.columns[0]: [value, value + 1e-9 * (abs(value) + 1e-9)]}))
    except InputError:
        raise InputError(f"{response.name!r} is not defined at the limit {limit!r}, in its column's units.") from None
    return at, 1 if above >= at else -1
