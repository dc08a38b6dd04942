"""The lumped approach: every part of a catchment counts alike, and its shares are covariates."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pystaneco.arrays import Array
from pystaneco.core.summaries import COLUMNS, tails
from pystaneco.errors import InputError
from pystaneco.inputs.checks import checks_keywords, with_noise
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.land_use_mixture.data import Network
from pystaneco.models.land_use_mixture.stl import continued


class LumpedFit:
    """Least squares for y = a·x + (b·x) curve(t), where x is 1 and a site's centred log-ratios.

    The curve is the mean over sites of STL's trend and season. The log-ratios sum to zero, and so do their
    coefficients. A site's samples are not independent, so standard errors come from a jackknife over sites.
    """

    def __init__(self, model: Any, network: Network) -> None:
        network.refuse_covariates("The lumped regression")
        self.model, self._network, series = model, network, network.plain
        shares = network.catchments.shares[series.monitored]
        self._least_share = 0.65 * shares[shares > 0].min()  # the usual stand-in for a zero
        if len(shares) <= shares.shape[1] or np.linalg.matrix_rank(self._covariates(shares), 1e-9) < shares.shape[1]:
            raise InputError(
                f"The lumped regression needs more sites than land uses, with shares that vary separately. There are "
                f"{len(shares)} sites and {shares.shape[1]} land uses. Merge some land uses."
            )
        self._curves = network.stl.averages(np.ones((len(shares), 1)))
        x = self._design(shares[series.member], series.step)
        squares = np.array([x[span].T @ x[span] for span in series.spans])
        crossed = np.array([x[span].T @ series.value[span] for span in series.spans])[..., None]
        self._coefficients = _solve(squares.sum(axis=0), crossed.sum(axis=0))
        without = _solve(squares.sum(axis=0) - squares, crossed.sum(axis=0) - crossed)
        self._covariance = np.cov(without.T, bias=True) * (len(shares) - 1)
        self._residual = series.value - x @ self._coefficients

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients of the level (`Intercept`, `clr(arable)`) and of the curve's amplitude (`curve:...`)."""
        terms = [f"clr({use})" for use in self._network.land_uses]
        labels = ["Intercept", *terms, "curve", *(f"curve:{term}" for term in terms)]
        return self._table(self._coefficients, np.diag(self._covariance), level, pd.Index(labels))

    def sse(self) -> float:
        """The sum of squared errors, over the values on the time grid."""
        return float(self._residual @ self._residual)

    @checks_keywords
    def predict(self, new: TableLike | None = None, target: str = "observation", level: float = 0.95) -> pd.DataFrame:
        """`estimate`, `sd`, `lower` and `upper` for each row of `new`, from its shares and time."""
        network, noisy = self._network, with_noise(target)
        table = network.samples if new is None else as_table(new, "new")
        x = self._design(network.locate(table)[1], network.steps(table))
        variance = np.sum(x @ self._covariance * x, axis=1) + noisy * np.mean(self._residual**2)
        return with_geometry(self._table(x @ self._coefficients, variance, level, table.index), table)

    def __repr__(self) -> str:
        return f"Lumped regression, SSE {self.sse():.4g}\n{self.summary().to_string(float_format='{:.4g}'.format)}"

    def _covariates(self, shares: Array) -> Array:
        logs = np.log(np.where(shares > 0, shares, self._least_share))
        return np.column_stack([np.ones(len(logs)), logs - logs.mean(axis=1, keepdims=True)])

    def _design(self, shares: Array, steps: Array) -> Array:
        trend, season = continued(self._network.grid, *self._curves, steps)
        covariates = self._covariates(shares)
        return np.hstack([covariates, covariates * (trend + season)])

    def _table(self, estimate: Array, variance: Array, level: float, index: pd.Index) -> pd.DataFrame:
        sd = np.sqrt(np.maximum(variance, 0))
        ends = estimate + np.outer(stdtrit(len(self._network.series.spans) - 1, tails(level)), sd)
        return pd.DataFrame(np.column_stack([estimate, sd, *ends]), index, COLUMNS)


def _solve(squares: Array, crossed: Array) -> Array:
    """The least-squares coefficients of least norm, whatever the scale of the curve."""
    half = squares.shape[-1] // 2
    scale = np.repeat(np.sqrt(np.diagonal(squares, axis1=-2, axis2=-1)[..., ::half]), half, axis=-1)
    inverse = np.linalg.pinv(squares / scale[..., None] / scale[..., None, :], rcond=1e-12, hermitian=True)
    return (inverse @ (crossed / scale[..., None]))[..., 0] / scale
