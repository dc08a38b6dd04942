"""The right of the formula, measured from each site's usual values."""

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

    @classmethod
    def of(cls, terms: str | None, table: pd.DataFrame, site: Array, sites: int) -> "Covariates":
        """`table` holds the samples that have a response."""
        design = None if terms is None else Design(terms, table)
        if design and not design.has_intercept:
            raise InputError("The baselines are this model's intercepts, so the formula cannot leave that out.")
        x = np.empty((len(table), 0)) if design is None else design.x[:, 1:]
        means = pd.DataFrame(x).groupby(site).mean().reindex(range(sites + 1)).to_numpy(float)
        overall = np.nanmean(means, axis=0)
        within, between = np.mean((x - means[site]) ** 2, axis=0), np.nanvar(means, axis=0)
        varying = within > 1e-12 * between
        centres = np.where(np.isnan(means) | ~varying, overall, means)
        scale = np.sqrt(np.mean((x - centres[site]) ** 2, axis=0))
        share = np.where(varying, within / (within + between), 1)
        return cls(design, design.names[1:] if design else [], varying, centres, scale, share)

    def read(self, table: pd.DataFrame, site: Array) -> Array:
        """The centred and scaled terms. A `site` of -1 has no samples, so its centre is guessed from the row."""
        x = np.empty((len(table), 0)) if self.design is None else self.design.matrix(table)[:, 1:]
        return (x - self.centres[site]) / self.scale * np.where(site[:, None] < 0, self.within_share, 1)

    @property
    def doubt(self) -> Array:
        """The variance that such a guess leaves in each term."""
        return 1 - self.within_share
