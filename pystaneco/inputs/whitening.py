"""The columns that Stan sees in place of a design's own: uncorrelated, and of unit variance.

Independent priors of one width on the coefficients of such columns are Zellner's g-prior. It is a statement about the
predictor, and so it is the same for any origin or unit of a covariate, baseline of a factor, or order of terms.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from pystaneco.arrays import Array

_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Whitening:
    """Gram-Schmidt orthogonalisation of columns that have a mean square of one.

    A column that is kept `apart` is made orthogonal only to those that are not. Its coefficient then stays that of
    the column itself (the Frisch-Waugh-Lovell theorem), so it can have a prior of its own.
    """

    transform: Array
    """The whitened columns are the given ones times this."""
    apart: Array
    constant: int | None
    """Which whitened column is all ones, if any is: the intercept, or the sum of the levels that stand in for it."""
    means: Array
    """Of the whitened columns."""

    @classmethod
    def of(cls, columns: Array, apart: Array, intercept: int | None) -> "Whitening":
        """Beside an `intercept`, the other columns must be centred."""
        count, transform = len(columns), np.eye(columns.shape[1])
        apart = apart | (np.arange(len(apart)) == intercept)
        joint, constant = np.flatnonzero(~apart), intercept
        if not len(joint):
            return cls(transform, apart, constant, columns.mean(axis=0))
        if intercept is None and (weights := weights_of_constant(columns[:, joint])) is not None:
            constant = int(joint[np.argmax(weights > 0)])
            transform[joint, constant] = weights
            joint = np.append(constant, joint[joint != constant])
        upper = np.linalg.qr(columns @ transform[:, joint] / np.sqrt(count), mode="r")
        upper *= np.sign(np.diag(upper))[:, None]
        transform[:, joint] = solve_triangular(upper, transform[:, joint].T, trans="T").T
        whitened = columns @ transform[:, joint]
        for column in np.flatnonzero(apart & (np.arange(len(apart)) != intercept)):
            transform[:, column] -= transform[:, joint] @ (whitened.T @ columns[:, column] / count)
            transform[:, column] /= np.sqrt(np.mean((columns @ transform[:, column]) ** 2))
        transform[np.abs(transform) < 1e-13] = 0  # so that columns which were orthogonal stay exactly as they were
        transform *= np.where(np.diag(transform) < 0, -1, 1)
        return cls(transform, apart, constant, (columns @ transform).mean(axis=0))

    def __call__(self, columns: Array) -> Array:
        """Equal rows give equal results to the last bit, which a matrix product does not promise."""
        return columns if self.apart.all() else np.einsum("ij,jk->ik", np.ascontiguousarray(columns), self.transform)


def weights_of_constant(columns: Array) -> Array | None:
    """The weights with which columns add up to one in every row, as a factor's levels do; None if there are none."""
    if not columns.size:
        return None
    # Indicators come first, since rounding would give some weight to a nearly constant column, such as northings.
    indicators = ((columns == 0) | (columns == columns.max(axis=0))).all(axis=0)
    for used in (indicators, np.ones_like(indicators)):
        weights = np.zeros(len(used))
        weights[used] = np.linalg.lstsq(columns[:, used], np.ones(len(columns)))[0]
        weights[np.abs(weights) < _NEGLIGIBLE] = 0
        if np.abs(columns @ weights - 1).max() < 100 * _NEGLIGIBLE and (weights > 0).any():
            return weights
    return None
