"""Sparse normal fields that sum to zero over each component of a graph."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pystaneco.arrays import Array
from pystaneco.geometry.graphs import Graph


class Lattice:
    """A graph whose nodes are sorted by component, with what the intrinsic CAR needs of it."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.size = graph.size
        self.laplacian = graph.laplacian()
        self.lone = graph.degrees == 0
        self.starts = np.flatnonzero(np.diff(graph.components(), prepend=-1))
        self.sizes = np.diff(self.starts, append=self.size)
        self.component = np.repeat(np.arange(len(self.sizes)), self.sizes)

    def sums(self, values: Array) -> Array:
        """Sums by component, along the first axis."""
        return np.add.reduceat(values, self.starts, axis=0)

    def draw_prior(self, rng: np.random.Generator) -> Array:
        """One exact draw of the CAR with unit variance."""
        return self._less_means(self._tied().draw_free(1, rng))[:, 0]

    def typical_variance(self, most: int = 64) -> float:
        """The geometric mean of the unit CAR's marginal variances, at so many nodes spread over the graph."""
        nodes = np.unique(np.arange(most) * self.size // most)
        contrasts = self._less_means(1.0 * (np.arange(self.size)[:, None] == nodes))
        return float(np.exp(np.log(np.sum(contrasts * self._tied().solve_free(contrasts), axis=0)).mean()))

    def _tied(self) -> "Field":
        """Tying down one node a component fixes only its level."""
        return Field(self, np.bincount(self.starts, minlength=self.size).astype(float))

    def _less_means(self, values: Array) -> Array:
        return values - ~self.lone[:, None] * (self.sums(values) / self.sizes[:, None])[self.component]


class Field:
    """The normal distribution with precision D - W + diag(`extra`), free or given that components sum to zero.

    Vectors are columns, (node, count). A precision that is not positive definite raises `LinAlgError`.
    """

    def __init__(self, lattice: Lattice, extra: Array) -> None:
        self.lattice, self.extra = lattice, extra
        self.precision = sparse.csc_array(lattice.laplacian + sparse.diags_array(extra))
        try:  # with no pivoting, LU is the Cholesky factorisation L D L'
            self._factor = splu(self.precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        self._pivots = self._factor.U.diagonal()
        if not np.all(self._pivots > 0):
            raise np.linalg.LinAlgError("The field's precision is not positive definite.")
        response = self._factor.solve(np.ones(lattice.size))
        self.sum_variance = lattice.sums(response)
        self.share = ~lattice.lone * response / self.sum_variance[lattice.component]
        """The regression of each node on its component's sum."""

    @property
    def log_determinant(self) -> float:
        """Of the precision given the sums, up to a constant."""
        return float(np.log(self._pivots).sum() + np.log(self.sum_variance[self.lattice.sizes > 1]).sum())

    def centred(self, values: Array) -> Array:
        """Free draws made into draws given zero sums."""
        return values - self.share[:, None] * self.lattice.sums(values)[self.lattice.component]

    def solve(self, right: Array) -> Array:
        """The covariance given zero sums, times `right`."""
        return self.centred(self.solve_free(right))

    def solve_free(self, right: Array) -> Array:
        return self._factor.solve(right)

    def draw_free(self, count: int, rng: np.random.Generator) -> Array:
        draws = np.empty((self.lattice.size, count))
        for start in range(0, count, 16):  # a few columns at a time stay in the cache
            noise = rng.standard_normal((self.lattice.size, min(16, count - start)))
            draws[:, start : start + 16] = self._factor.solve(self._root @ noise)
        return draws

    @cached_property
    def _root(self) -> sparse.csr_array:
        """A matrix whose product with its transpose is the precision."""
        return sparse.csr_array(self._factor.L @ sparse.diags_array(np.sqrt(self._pivots)))[self._factor.perm_r]
