"""Coordinates in which the posterior is nearly independent, so that NUTS needs only a diagonal metric.

The field is built from coarse to fine. Each node is regressed, under a normal approximation, on a few nearby
nodes of earlier tiers, and the sampler moves its residual. That is a sparse inverse Cholesky factor.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pystaneco.arrays import Array, chunks
from pystaneco.engine.approximation import Approximation, pulled_in
from pystaneco.engine.base import Engine, Options
from pystaneco.models.ordinal_abundance.field import Field, Lattice
from pystaneco.models.ordinal_abundance.laplace import Quadratic

PARENTS = 5
_DRAWS = 256
_SMALL = 2000  # nodes

Tier = tuple[Array, Array]
"""Some nodes, and their parents (node, PARENTS), padded with -1."""


def plain_coordinates(lattice: Lattice, count: int, constrained: bool = True) -> dict[str, Any]:
    """Stan's data for sampling the `count` global parameters and the field as they are."""
    tied = ~lattice.lone * constrained
    return {
        "global_centre": np.zeros(count),
        "global_mix": np.eye(count),
        "marginal_scale": 0,
        "field_share": 0.0,
        "variance_knee": 0.0,
        "n_centred": 0,
        "centred_node": np.zeros(0, dtype=int),
        "centred_share": np.zeros(0),
        "field_centre": np.zeros(lattice.size),
        "field_slope": np.zeros((lattice.size, count)),
        "T": 1,
        "tier_end": [lattice.size],
        "M": PARENTS,
        "parent": np.zeros(0, dtype=int),
        "parent_weight": np.zeros(0),
        "tier_position": np.arange(1, lattice.size + 1),
        "excess_share": tied / lattice.sizes[lattice.component],
        "excess_weight": tied[lattice.starts] / np.sqrt(lattice.sizes),
    }


def sampler_defaults(nodes: int, thin: bool) -> dict[str, Any]:
    """A small field is cheap, and often far from normal, so its sampler adapts the metric and takes shorter steps.

    In a large one the sheer dimension keeps steps short, and a lower acceptance rate halves the trajectories. Where
    the data are `thin`, the variance mixes more slowly.
    """
    if nodes <= _SMALL:
        return {"draws": 2000 if thin else 1000, "warmup": 500, "target_accept": 0.9}
    if nodes <= 10_000:
        return {"draws": 1000, "warmup": 100}
    return {"draws": 1000 if thin else 500, "warmup": 60, "target_accept": 0.7}


def pilot_options(nodes: int, thin: bool, options: Options) -> Options | None:
    """Thin data put the variance far above the Laplace approximation's, so a large field is whitened again there."""
    if not thin or nodes <= _SMALL:
        return None
    seed = int(options.rng(4).integers(2**31))
    return replace(options, seed=seed, chains=2, warmup=25, draws=40, target_accept=0.7, max_treedepth=6, single=())


class Whitened(Approximation):
    """A normal approximation as independent normals. `coordinates` is Stan's data for that change."""

    def __init__(
        self, quadratic: Quadratic, centre: Array, variance_sd: float, count: int, terms: int, rng: np.random.Generator
    ) -> None:
        """`count` is the length of Stan's `global`, whose first `terms` are the coefficients."""
        layout, field, root = quadratic.layout, quadratic.field, quadratic.root(variance_sd)
        own, added, covariance = layout.others[:count], layout.others[count:], root @ root.T
        mix = np.linalg.cholesky(covariance[:count, :count])
        sweep, variances = _sweep(field, rng)
        self.coordinates = sweep | {
            "global_centre": centre[own],
            "global_mix": mix,
            "field_centre": centre[layout.nodes],
            "field_slope": quadratic.slope[:, :count] @ mix,
            "excess_share": field.share,
            "excess_weight": (field.lattice.sizes > 1) / np.sqrt(field.sum_variance),
        }
        if layout.variance is not None:
            share = _field_share(quadratic, centre[own[:terms]], count)
            self.coordinates |= {"marginal_scale": 1, "field_share": share, **_variance_coordinates(field, variance_sd)}
        self.centre, self.inverse_metric = np.zeros(len(centre)), np.ones(len(centre))
        self.centre[added] = centre[added]
        self.inverse_metric[added], self.inverse_metric[layout.nodes] = np.diag(covariance)[count:], variances
        self._others = layout.others

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        noise = rng.standard_normal((count, len(self.centre)))
        return self.centre + noise * np.sqrt(self.inverse_metric), -np.sum(noise**2, axis=1) / 2

    def starts(self, engine: Engine, chains: int, rng: np.random.Generator) -> Array:
        """Only the few global parameters are overdispersed: a whole field would be slow to shed the energy."""
        offsets = self.draw(chains, rng)[0] - self.centre
        offsets[:, self._others] *= 1.5
        return pulled_in(engine, self.centre, offsets, np.inf)


def _field_share(quadratic: Quadratic, beta: Array, count: int) -> float:
    """Twice the power of the variance by which the coefficients and the gaps between cuts grow with it."""
    scaling = np.zeros(len(quadratic.precision))
    scaling[: len(beta)], scaling[len(beta) : count - 1] = beta, 1
    pull = quadratic.precision @ scaling
    growth = pull @ (quadratic.along_variance() * quadratic.layout.free) / max(pull @ scaling, 1)
    return float(np.clip(2 * growth, 0, 0.8))


def _variance_coordinates(field: Field, variance_sd: float) -> dict[str, Any]:
    """A variance that is clear of zero keeps its log, and each node is centred by the data's share of its precision.

    Where the log is loosely known, zero is within reach, and both would make a funnel.
    """
    information = np.maximum(field.extra, 0)
    shares = information / (information + np.maximum(field.lattice.graph.degrees, 1))
    shares *= np.interp(variance_sd, [0.7, 1], [1, 0])
    centred = np.flatnonzero(shares > 0.02)
    knee = np.interp(variance_sd, [0.55, 0.8], [-6, 2])
    return {
        "variance_knee": knee,
        "n_centred": len(centred),
        "centred_node": centred + 1,
        "centred_share": shares[centred],
    }


def _sweep(field: Field, rng: np.random.Generator) -> tuple[dict[str, Any], Array]:
    """The data of Stan's `coarse_to_fine`, and the variances of its innovations."""
    draws = field.draw_free(_DRAWS, rng)
    *tiers, (roots, _) = eliminate(field.lattice.graph.adjacency(), rng)
    anchoring = field.extra.copy()
    weights, variances = [], []
    for nodes, parents in tiers:
        parts = chunks(len(nodes), _DRAWS * PARENTS)
        fits = [_regress(draws, nodes[part], parents[part], anchoring[nodes[part]]) for part in parts]
        weights.append(np.concatenate([weight for weight, _ in fits]))
        variances.append(np.concatenate([variance for _, variance in fits]))
        np.add.at(anchoring, parents, weights[-1] * anchoring[nodes, None])
    groups = [roots, *(nodes for nodes, _ in tiers[::-1])]
    position = np.argsort(np.concatenate(groups)) + 1
    parent = [np.where(parents < 0, 1, position[parents]).T.ravel() for _, parents in tiers[::-1]]
    data = {
        "T": len(groups),
        "tier_end": np.cumsum([len(group) for group in groups]),
        "parent": np.concatenate([np.zeros(0, dtype=int), *parent]),
        "parent_weight": np.concatenate([np.zeros(0), *(weight.T.ravel() for weight in weights[::-1])]),
        "tier_position": position,
    }
    return data, np.concatenate([np.mean(draws[roots] ** 2, axis=1), *variances[::-1]])


def _regress(draws: Array, nodes: Array, parents: Array, anchoring: Array) -> tuple[Array, Array]:
    """Each node's weights on its parents, and its residual variance.

    Noise in the weights' sums would add up over thousands of nodes and distort the smoothest modes, so the sums
    are set exactly: to 1 - variance·anchoring, where `anchoring` is the node's row sum in the precision that is
    left once finer nodes are integrated out.
    """
    used = parents >= 0
    x, y = draws[parents] * used[..., None], draws[nodes, :, None]
    gram = x @ x.transpose(0, 2, 1) + ~used[..., None] * np.eye(PARENTS)
    weights, direction = np.linalg.solve(gram, np.concatenate([x @ y, used[..., None]], axis=2)).transpose(2, 0, 1)
    variance = np.sum((y[..., 0] - (weights[:, None] @ x)[:, 0]) ** 2, axis=1) / (_DRAWS - used.sum(axis=1))
    shortfall = np.clip(1 - variance * anchoring, 0, 1.1) - weights.sum(axis=1)
    return weights + direction * (shortfall / direction.sum(axis=1))[:, None], variance


def eliminate(ties: sparse.csr_array, rng: np.random.Generator) -> list[Tier]:
    """Tiers from fine to coarse, by Gaussian elimination that keeps only each node's strongest ties.

    No two nodes of a tier are tied. The last tier holds the nodes that are left with no ties at all.
    """
    alive, tiers = np.arange(ties.shape[0]), []
    while ties.nnz:
        strongest = _strongest(ties)
        ties = strongest.maximum(strongest.T)
        gone = _independent_set(ties, rng)
        padded = strongest[gone]
        parents = np.full((gone.sum(), PARENTS), -1)
        parents[np.arange(PARENTS) < np.diff(padded.indptr)[:, None]] = alive[padded.indices]
        tiers.append((alive[gone], parents))
        cut = ties[gone][:, ~gone]
        through = cut.T @ sparse.diags_array(1 / cut.sum(axis=1)) @ cut
        ties = sparse.triu(ties[~gone][:, ~gone] + through, k=1)
        ties, alive = sparse.csr_array(ties + ties.T), alive[~gone]
    return [*tiers, (alive, np.full((len(alive), PARENTS), -1))]


def _strongest(ties: sparse.csr_array) -> sparse.csr_array:
    """The largest few entries of each row."""
    row = np.repeat(np.arange(ties.shape[0]), np.diff(ties.indptr))
    order = np.argsort(row - ties.data / (2 * ties.data.max()), kind="stable")
    kept = order[np.arange(ties.nnz) - ties.indptr[row] < PARENTS]
    return sparse.csr_array((ties.data[kept], (row[kept], ties.indices[kept])), shape=ties.shape)


def _independent_set(ties: sparse.csr_array, rng: np.random.Generator) -> Array:
    """A maximal set of tied nodes of which no two are neighbours, favouring those with few ties (Luby's method)."""
    degree, (row, column) = np.diff(ties.indptr), ties.nonzero()
    rank = np.argsort(np.lexsort([rng.random(len(degree)), degree]))
    chosen, undecided = np.zeros(len(degree), dtype=bool), degree > 0
    while undecided.any():
        winners = undecided.copy()
        winners[row[undecided[column] & (rank[column] < rank[row])]] = False
        chosen |= winners
        undecided &= ~winners
        undecided[row[winners[column]]] = False
    return chosen
