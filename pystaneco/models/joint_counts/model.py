"""Joint zero-inflated counts, and their fit."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.criteria import predictive_loss
from pystaneco.core.diagnostics import MAX_R_HAT, convergence
from pystaneco.core.fit import Dimensions, Plotters
from pystaneco.core.priors import Prior, Priors
from pystaneco.core.run import Run, evenly_spaced, require_dense_room
from pystaneco.core.summaries import by_response, summarise_draws
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.engine.marginal import Integrated, unbounded_positions
from pystaneco.engine.skewed import MOST_PARAMETERS
from pystaneco.errors import EngineError, FitWarning, InputError, warn
from pystaneco.families.counts import results
from pystaneco.families.counts.data import read_count_data, read_counts
from pystaneco.families.counts.distribution import MixedPoisson
from pystaneco.families.counts.model import CountFit, CountModel
from pystaneco.families.counts.outputs import CountOutputs
from pystaneco.families.counts.program import WORKING
from pystaneco.inputs.checks import choice, listing, names, whole_number
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.joint_counts.factors import by_factor, correlations, principal_turns
from pystaneco.models.joint_counts.program import JointProgram
from pystaneco.resources import PathLike

_SLOW_RESPONSES = {"nuts": 4, "laplace": 6}  # from which lognormal noise is slow
_MONITORED_PAIRS = 200
_FEW_DRAWS, _REPEATS = 200, 5


class JointCountsFit(CountFit["JointCounts"]):
    """Effects, smooths, catch per unit effort, how the responses go together, the causes of zeros, and checks."""

    def residual_correlation(self, level: float = 0.95) -> pd.DataFrame:
        """The correlation of the noise in the responses' log rates. Its `["estimate"]` is response by response."""
        self._require(self._correlated, 'no correlated noise. Fit several responses with dependence="factors"')
        responses = self._input.names
        every, index = np.arange(len(responses)), pd.Index(responses, name="response")
        return by_response(
            {
                name: summarise_draws(self._correlations(every, np.full(len(every), j)), level, index)
                for j, name in enumerate(responses)
            }
        )

    def ordination(self, level: float = 0.95) -> pd.DataFrame:
        """Each fitted row's factors, on the principal axes of the loadings. A row with no response has none."""
        turns, data = self._turns, self.model.data
        table = by_factor(self._draws("factor_score") @ turns, level, pd.Index(np.sort(self._input.order)))
        return with_geometry(table.reindex(range(len(data))).set_axis(data.index), data)

    def loadings(self, level: float = 0.95) -> pd.DataFrame:
        """How far each of those factors moves each response's log rate."""
        turns = self._turns
        return by_factor(self._draws("factor_loading") @ turns, level, pd.Index(self._input.names, name="response"))

    def predict_given(
        self, given: str | Sequence[str], new: TableLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The other responses' counts in rows where those named in `given` were counted. Any of them may be missing."""
        self._require(self._correlated, 'no correlated noise. Fit several responses with dependence="factors"')
        data, table = self._input, self._table(new)
        known = np.isin(data.names, [choice(name, data.names, "response") for name in names(given)])
        if known.all() or not known.any():
            raise InputError("given= must name some of the responses, and leave some to predict.")

        def predicted(each: MixedPoisson) -> Array:
            repeated = each.take(evenly_spaced(len(each.log_rate), _REPEATS * len(each.log_rate)))
            return results.prediction(repeated, level, self._rng("predict"))

        counts = np.full((len(table), len(known)), np.nan)
        counts[:, known] = read_counts([data.responses[j] for j in np.flatnonzero(known)], table)
        found = results.given(self._few, self._rows(table), counts, predicted)
        others = [data.names[j] for j in np.flatnonzero(~known)]
        return with_geometry(results.side_by_side(found[..., ~known], others, table.index), table)

    def loss(self, k: float = 1, conditional: bool = False) -> pd.DataFrame:
        """The posterior predictive loss by response: squared error `G`, variance `P`, and `D` = `k`/(k+1)·G + P.

        Replicates draw each row's lognormal noise or factors afresh. With `conditional`, they keep the fitted ones.
        """
        if not (conditional and (self._stan.joint or self._stan.factors)):
            return self._loss(k)
        observed = self._observed
        mean, variance = results.given(self._few, self._rows(self.model.data), observed.to_numpy(), results.moments)
        return predictive_loss(observed, mean, variance, k)

    @cached_property
    def _few(self) -> CountOutputs:
        """For results that integrate over each row's noise in each draw."""
        return self._spread(_FEW_DRAWS)

    @property
    def _correlated(self) -> bool:
        return bool(self._stan.factors or self._stan.joint) and len(self._input.names) > 1

    def _correlations(self, first: Array, second: Array) -> Array:
        if self._stan.joint:
            return self._draws("correlation")[:, first, second]
        shape = self._draws("shape") if "shape" in self._run.draws else None
        return correlations(self._draws("factor_loading"), shape, first, second)

    @cached_property
    def _turns(self) -> Array:
        self._require(self._stan.factors, 'no factors. Fit it with dependence="factors"')
        return principal_turns(self._draws("factor_loading"))

    @cached_property
    def _covariance_r_hat(self) -> pd.Series:
        """Of the covariances that the factors give. Unlike the loadings, they do not change with a rotation."""
        loading, responses = self._run.draws["factor_loading"], self._input.names
        pairs = np.transpose(np.triu_indices(len(responses), 1))
        pairs = pairs[evenly_spaced(len(pairs), min(len(pairs), _MONITORED_PAIRS))]
        products = {f"{responses[j]},{responses[k]}": np.sum(loading[:, :, j] * loading[:, :, k], 2) for j, k in pairs}
        return convergence(products)["r_hat"].sort_values(ascending=False)

    def _problems(self) -> list[str]:
        return [*super()._problems(), *self._disagreement()]

    def _disagreement(self) -> list[str]:
        if not self._has_chains or not self._stan.factors:
            return []
        if not len(apart := self._covariance_r_hat[self._covariance_r_hat > MAX_R_HAT]):
            return []
        advice = "" if "shape" in self._run.draws else 'family="negative_binomial", '
        return [
            f"The chains disagree about the residual covariances of {listing(apart.index, 3)} (R-hat up to "
            f"{apart.iloc[0]:.3f}). Try {advice}more draws=, or fewer factors=."
        ]

    def _pointwise(self, index: Array | None = None) -> Array:
        if index is None and self._stan.factors:  # each count is evaluated at every node
            index = self._thinned(int(np.clip(3e6 / self._input.counts.size, 200, 2000)))
        return super()._pointwise(index)

    def _dimensions(self) -> Dimensions:
        own, factor = {"response": self._input.names}, {"factor": None}
        noise = {"variance": own, "shape": own, "correlation": own | {"other_response": self._input.names}}
        scores: dict[str, Any] = {"counted_row": list(np.sort(self._input.order)), **factor}
        factors: Dimensions = {"factor_variance": own, "factor_loading": {**own, **factor}, "factor_score": scores}
        return {**super()._dimensions(), **noise, **factors}

    def _plotters(self) -> Plotters:
        from pystaneco.models.joint_counts import plots

        kinds: Plotters = {}
        if self._stan.factors > 1:
            kinds["ordination"] = lambda fit: plots.ordination(fit.ordination(), fit.loadings())
        if self._stan.factors:
            kinds["residual_correlation"] = lambda fit, level=0.95: plots.residual_correlation(
                fit.residual_correlation(level), level
            )
        return kinds | super()._plotters()


class JointCounts(CountModel[JointCountsFit]):
    """Counts of one or more species, with excess zeros, unequal effort and smooth effects.

    Args:
        formula: Such as `"a + b ~ gear + s(temperature)"`. `s(x, knots=10)` is a thin-plate smooth, and
            `(1|site)` a random intercept. Both may be in `zero` too.
        data: A DataFrame or a file's path.
        zero: The formula for the logit of a structural zero, or None for no zero inflation.
        exposure: A column of effort, to which the counts' rates are proportional.
        dependence: "lognormal" for correlated noise in the log rates, "shared" for a common count,
            "factors" for a few latent factors, which suit many responses; or None.
        family: "poisson", or "negative_binomial" for overdispersion without lognormal noise.
        random: Random effects in the log rates, such as `["site", "depth|site"]`: an intercept, and a slope.
        factors: How many latent factors each row has: by default two, or one for two responses.
        shared: The shared count's own formula, such as "~ 1". By default it has the main one.
        shared_zero: Whether the shared count has structural zeros too.
        nodes: The most quadrature nodes for each row's lognormal noise.
        missing: "drop" drops rows that lack a covariate or their exposure; by default they are an error.
    """

    _programs = ("joint_counts",)
    _folds = ("random",)
    _nuts_defaults = MappingProxyType({"target_accept": 0.85})  # sparse levels have skewed effects
    _working = (*WORKING, "shared_beta", "correlation_root", "factor_raw", "factor_log_jacobian")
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
        random: str | Sequence[str] = (),
        factors: int | None = None,
        shared: str | None = None,
        shared_zero: bool = False,
        nodes: int | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        choice(dependence, ("lognormal", "shared", "factors", None), "dependence")
        negative_binomial = choice(family, ("poisson", "negative_binomial"), "family") != "poisson"
        table, common = as_table(data), dependence == "shared"
        apart = self._terms_apart(priors, stan_file)
        self._input = read_count_data(
            formula, table, zero, exposure, common, shared_zero, missing, self._freeze, apart, (), random, shared
        )
        if dependence == "lognormal" and negative_binomial and len(self._input.names) > 1:
            raise InputError(
                "Lognormal noise already makes the counts overdispersed, and cannot be told from a negative "
                'binomial\'s. With family="negative_binomial", pass dependence="factors", "shared" or dependence=None.'
            )
        lognormal = dependence == "lognormal" and not negative_binomial
        count = _factor_count(factors, dependence == "factors", self._input.counts.shape)
        self.data, self._stan = self._input.table, JointProgram(self._input, lognormal, negative_binomial, nodes, count)
        self._arguments = {
            "formula": formula,
            "data": self.data,
            "zero": zero,
            "exposure": exposure,
            "dependence": dependence,
            "family": family,
            "random": tuple(names(random)),
            "factors": factors,
            "shared": shared,
            "shared_zero": bool(shared_zero),
            "nodes": nodes,
        }
        super().__init__(priors, stan_file, extra_data)
        self._suit_the_options(*["factor_loading"] * bool(count), *["shared_beta"] * bool(shared))
        if count:  # the worst of hundreds of R-hats needs more draws
            self._nuts_defaults = MappingProxyType({**self._nuts_defaults, "draws": 1500})

    def _settings(self) -> dict[str, Any]:
        """One negative binomial response has no lognormal noise, whatever the default says."""
        idle = (self._arguments["dependence"], self._arguments["family"]) == ("lognormal", "negative_binomial")
        return super()._settings() | ({"dependence": None} if idle else {})

    def _resolve_priors(self) -> dict[str, Prior]:
        priors = super()._resolve_priors()
        if "loading" in priors and priors["loading"].arguments[0] != 0:
            raise InputError("A factor's sign is arbitrary, so the prior of 'loading' must have the mean 0.")
        return priors

    def _stan_order(self) -> Array:
        return self._input.order

    def _prior_data(self) -> dict[str, Any]:
        return super()._prior_data() | self._stan.for_the_prior()

    def _approximate(self, engine: Engine, options: Options) -> Approximation | None:
        """At the joint mode, dozens of random effects take up spread that belongs to the variances and shapes."""
        grouped = self._input.count.groups.effects or self._input.logit.groups.effects
        own = self._stan.factors or self._stan.numbered_groups() or options.prior_only
        if options.method == "laplace" and grouped and not own and engine.size > MOST_PARAMETERS:
            start = engine.optimize(engine.unconstrain(self._initial_values()[0]), 30)
            latent = unbounded_positions(engine, start, self._program.declared("parameters"))
            with suppress(EngineError):  # zero inflation can leave the effects without a clear peak
                if not (integrated := Integrated(engine, start, latent, options.rng(2))).problems:
                    return integrated
        return super()._approximate(engine, options)

    def _run(self, options: Options) -> Run:
        responses = len(self._input.names)
        require_dense_room(self._stan.factors * len(self._input.order), options, "Fit fewer rows or fewer factors=.")
        if self._stan.joint and responses >= _SLOW_RESPONSES[options.method] and not options.prior_only:
            warn(
                f"Lognormal noise for {responses} responses is integrated at many points in each row, so this fit "
                'will be slow. dependence="factors" is made for many responses.',
                FitWarning,
            )
        run = super()._run(options)
        if self._stan.factors:
            run.draws["factor_score"] = run.draws["factor_score"][:, :, np.argsort(self._input.order)]
        if not self._stan.correlated:
            run.draws.pop("correlation", None)
        return run

    def _make_fit(self, run: Run) -> JointCountsFit:
        return JointCountsFit(self, run)


def _factor_count(factors: int | None, wanted: bool, shape: tuple[int, ...]) -> int:
    rows, responses = shape
    if not wanted:
        if factors is not None:
            raise InputError('factors= needs dependence="factors".')
        return 0
    if responses < 2:
        raise InputError('dependence="factors" needs two or more responses. For one, leave dependence= out.')
    count = min(2, responses - 1) if factors is None else whole_number(factors, "factors")
    if count > responses or count >= rows:
        raise InputError(f"{count} factors are too many for {responses} responses in {rows:,} rows.")
    return count
