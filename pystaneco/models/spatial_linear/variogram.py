"""The empirical variogram."""

from numbers import Real

import numpy as np
import pandas as pd

from pystaneco.arrays import Array, chunks
from pystaneco.errors import InputError
from pystaneco.geometry.correlation import distances, extent
from pystaneco.inputs.checks import whole_number
from pystaneco.models.spatial_linear.covariance import Covariance
from pystaneco.models.spatial_linear.sites import Sites

_MAX_SITES = 5000


def empirical_variogram(
    sites: Sites, values: Array, covariance: Covariance, bins: int, cutoff: float | None
) -> pd.DataFrame:
    """Half the mean squared difference by distance, for pairs at different places in the same partition.

    `fitted` is what the covariance expects of the same pairs. The cutoff defaults to half the extent.
    """
    bins = whole_number(bins, "bins")
    cutoff = extent(sites.points) / 2 if cutoff is None else cutoff
    if not isinstance(cutoff, Real) or not cutoff > 0:
        raise InputError(f"cutoff must be a distance above zero, not {cutoff!r}.")
    if len(sites) > _MAX_SITES:  # twelve million pairs are plenty
        kept = np.random.default_rng(0).choice(len(sites), _MAX_SITES, replace=False)
        sites, values = sites[kept], values[kept]
    sums = np.zeros((4, bins))
    for part in chunks(len(sites), len(sites)):
        apart = distances(sites.points[part], sites.points)
        used = (apart > 0) & (apart <= cutoff) & (sites.partition[part, None] == sites.partition)
        observed = (values[part, None] - values) ** 2 / 2
        expected = covariance.signal_variance + covariance.nugget - covariance.between(sites[part], sites)
        which = np.minimum(np.ceil(apart[used] / cutoff * bins).astype(int), bins) - 1
        sums += [np.bincount(which, weights, bins) for weights in (None, apart[used], observed[used], expected[used])]
    pairs, *totals = sums[:, sums[0] > 0]
    distance, semivariance, fitted = totals / pairs
    return pd.DataFrame(
        {
            "distance": distance,
            "semivariance": semivariance,
            "pairs": (pairs / 2).astype(int),
            "fitted": fitted,
        }
    )
