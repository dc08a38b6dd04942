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
        """One exact draw of the CAR with unit variance. Tying down one node a component fixes only its level."""
        tied = np.zeros(self.size)
        tied[self.starts] = 1
        free = Field(self, tied).draw_free(1, rng)[:, 0]
        return free - ~self.lone * (self.sums(free) / self.sizes)[self.component]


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
        return self.centred(self._factor.solve(right))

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
