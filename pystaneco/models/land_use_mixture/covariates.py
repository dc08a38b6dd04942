"""The right of the formula, measured from each site's usual values."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.inputs.formulas import Design


@dataclass(frozen=True)
class Covariates:
    """A term that changes within sites is centred at each, so that a river's size is not read as its land use."""

    design: Design | None
    names: list[str]
    varying: Array
    """Which terms change within a site."""
    centres: Array
    """(site, term), with a last row for any site that has no samples."""
    scale: Array
    within_share: Array
    """The share of each term's variance that lies within sites; 1 for a term that is not centred by site."""
    reduction: Array
    """The terms times this are what is centred: a square or a product loses what its lower-order terms explain.

    So neither the sites' own slopes nor the priors depend on a covariate's origin or a factor's baseline.
    """
    inflation: Array
    """How many times less the data say of each term's coefficient than if the terms were uncorrelated, as an sd."""

    @classmethod
    def of(cls, terms: str | None, table: pd.DataFrame, site: Array, sites: int, apart: Container[str]) -> "Covariates":
        """`table` holds the samples that have a response."""
        design = None if terms is None else Design(terms, table)
        if design and not design.has_intercept:
            raise InputError("The baselines are this model's intercepts, so the formula cannot leave that out.")
        x = np.empty((len(table), 0)) if design is None else design.x[:, 1:]
        reduction = np.eye(0) if design is None else _without_lower_terms(design, apart)
        x = x @ reduction
        means = pd.DataFrame(x).groupby(site).mean().reindex(range(sites + 1)).to_numpy(float)
        overall = np.nanmean(means, axis=0)
        within, between = np.mean((x - means[site]) ** 2, axis=0), np.nanvar(means, axis=0)
        varying = within > 1e-12 * between
        centres = np.where(np.isnan(means) | ~varying, overall, means)
        scale = np.sqrt(np.mean((x - centres[site]) ** 2, axis=0))
        share = np.where(varying, within / (within + between), 1)
        centred = (x - centres[site]) / scale
        inflation = np.sqrt(np.diag(np.linalg.pinv(centred.T @ centred / len(x), hermitian=True)))
        return cls(design, design.names[1:] if design else [], varying, centres, scale, share, reduction, inflation)

    def read(self, table: pd.DataFrame, site: Array) -> Array:
        """The centred and scaled terms. A `site` of -1 has no samples, so its centre is guessed from the row."""
        x = np.empty((len(table), 0)) if self.design is None else self.design.matrix(table)[:, 1:] @ self.reduction
        return (x - self.centres[site]) / self.scale * np.where(site[:, None] < 0, self.within_share, 1)

    @property
    def doubt(self) -> Array:
        """The variance that such a guess leaves in each term."""
        return 1 - self.within_share

    @property
    def to_user(self) -> Array:
        """Turns the coefficients of `read`'s columns into those of the terms as they are written."""
        return self.reduction / self.scale


def _without_lower_terms(design: Design, apart: Container[str]) -> Array:
    """The matrix that takes from each column its regression on the earlier terms of some or all of its variables.

    A term that is `apart` is taken from no other, so that its coefficient stays the one that was written.
    """
    centred = (design.x - design.centre)[:, 1:] / design.scale[1:]
    reduction = np.eye(centred.shape[1])
    lower: list[tuple[set[str], list[int]]] = []
    for term, columns in list(design.terms.items())[1:]:
        own = [column - 1 for column in columns]
        variables = set(design.variables[term])
        earlier = [c for read, others in lower if read <= variables for c in others if design.names[c + 1] not in apart]
        if earlier:
            reduction[np.ix_(earlier, own)] = -np.linalg.lstsq(centred[:, earlier], centred[:, own])[0]
        lower.append((variables, own))
    return reduction * design.scale[1:] / design.scale[1:, None]
