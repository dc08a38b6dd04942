"""Joint zero-inflated counts, and their fit."""

from types import MappingProxyType

from pystaneco.arrays import Array
from pystaneco.core.fit import Dimensions
from pystaneco.core.priors import Priors
from pystaneco.core.run import Run
from pystaneco.engine.base import Options, Values
from pystaneco.errors import InputError
from pystaneco.families.counts.data import read_count_data
from pystaneco.families.counts.model import CountFit, CountModel
from pystaneco.inputs.checks import choice
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.joint_counts.program import JointProgram
from pystaneco.resources import PathLike


class JointCountsFit(CountFit["JointCounts"]):
    """Smooths, catch per unit effort, the causes of zeros, shared counts and checks."""

    def _dimensions(self) -> Dimensions:
        own = {"response": self._input.names}
        noise = {"variance": own, "shape": own, "correlation": own | {"other_response": self._input.names}}
        return {**super()._dimensions(), **noise}


class JointCounts(CountModel[JointCountsFit]):
    """Counts of one or more species, with excess zeros, unequal effort and smooth effects.

    Args:
        formula: Such as `"a + b ~ gear + s(temperature)"`. `s(x, knots=10)` is a thin-plate smooth.
        data: A DataFrame or a file's path.
        zero: The formula for the logit of a structural zero, or None for no zero inflation.
        exposure: A column of effort, to which the counts' rates are proportional.
        dependence: "lognormal" for correlated noise in the log rates, "shared" for a common count, or None.
        family: "poisson", or "negative_binomial" for overdispersion without lognormal noise.
        shared_zero: Whether the shared count has structural zeros too.
        nodes: The most quadrature nodes for each row's lognormal noise.
        missing: "drop" drops rows that lack a covariate or their exposure; by default they are an error.
    """

    _programs = ("joint_counts",)
    _folds = ("random",)
    _nuts_defaults = MappingProxyType({"target_accept": 0.85, "draws": 1000})  # sparse levels have skewed effects
    _working = ("beta", "gamma", "smooth_raw", "correlation_root", "log_likelihood")
    _stan: JointProgram

    def __init__(
        self,
        formula: str,
        data: TableLike,
        zero: str | None = "~ 1",
        exposure: str | None = None,
        dependence: str | None = "lognormal",
        family: str = "poisson",
        *,
        shared_zero: bool = False,
        nodes: int | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        lognormal = choice(dependence, ("lognormal", "shared", None), "dependence") == "lognormal"
        negative_binomial = choice(family, ("poisson", "negative_binomial"), "family") != "poisson"
        if lognormal and negative_binomial:
            raise InputError(
                "Lognormal noise already makes the counts overdispersed, and cannot be told from a negative "
                'binomial\'s. With family="negative_binomial", pass dependence="shared" or dependence=None.'
            )
        shared = dependence == "shared"
        self._input = read_count_data(
            formula, as_table(data), zero, exposure, shared, shared_zero, missing, self._freeze
        )
        self.data, self._stan = self._input.table, JointProgram(self._input, lognormal, negative_binomial, nodes)
        self._arguments = {
            "formula": formula,
            "data": self.data,
            "zero": zero,
            "exposure": exposure,
            "dependence": dependence,
            "family": family,
            "shared_zero": bool(shared_zero),
            "nodes": nodes,
        }
        super().__init__(priors, stan_file, extra_data)

    def _stan_order(self) -> Array:
        return self._input.order

    def _run(self, options: Options) -> Run:
        run = super()._run(options)
        if not self._stan.correlated:
            run.draws.pop("correlation", None)
        return run

    def _make_fit(self, run: Run) -> JointCountsFit:
        return JointCountsFit(self, run)
