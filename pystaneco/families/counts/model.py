"""The bases of both count models and of their fits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import expit

from pystaneco.arrays import Array
from pystaneco.core import guard
from pystaneco.core.criteria import predictive_loss
from pystaneco.core.display import captioned
from pystaneco.core.fit import Dimensions, Fit, Plotters
from pystaneco.core.model import F, Model
from pystaneco.core.outputs import Outputs
from pystaneco.core.priors import Prior
from pystaneco.core.run import Run, evenly_spaced, require_draw_memory, run_laplace
from pystaneco.core.summaries import summarise_draws
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.engine.choose import open_quickest
from pystaneco.engine.program import Program
from pystaneco.engine.skewed import skewed
from pystaneco.errors import InputError
from pystaneco.families.counts import results
from pystaneco.families.counts.data import CountData, Rows, read_counts
from pystaneco.families.counts.distribution import Counts
from pystaneco.families.counts.grouped import Grouped, positions
from pystaneco.families.counts.noise import Noise
from pystaneco.families.counts.outputs import CountOutputs
from pystaneco.families.counts.predictor import Predictor
from pystaneco.families.counts.program import MANY_GROUPS, CountProgram
from pystaneco.families.counts.reporting import PredictorDraws
from pystaneco.families.regression.effects import RATIOS
from pystaneco.inputs.checks import choice, whole_number
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.inputs.formulas import Design
from pystaneco.inputs.strays import huge_amounts, read_exposure
from pystaneco.inputs.tables import TableLike
from pystaneco.limits import require_memory

MAX_QUADRATURE_ERROR = 0.2
SUMMARISED_DRAWS = 1000


class CountModel(Model[F]):
    _input: CountData
    _stan: CountProgram

    def _suit_the_options(self, *needs: str) -> None:
        """Once the program is known. `needs` are parameters that it must have for the options given."""
        data = self._input
        wanted = {
            "random_raw": data.count.groups.effects,
            "zero_random_raw": data.logit.groups.effects,
            "zero_smooth_raw": data.logit.terms.smooths,
        }
        needed = {*needs, *(name for name, used in wanted.items() if used)}
        if absent := sorted(needed - set(self._program.declared("parameters"))):
            raise InputError(
                f"These options need a program with the parameter {absent[0]!r}. Call export_stan again, and make "
                "your edit in that copy."
            )
        sizes = [*data.count.groups.sizes, *data.logit.groups.sizes]
        if any(size < MANY_GROUPS for size in sizes):  # few groups leave their variance a long tail
            self._nuts_defaults = {**self._nuts_defaults, "target_accept": 0.95, "draws": 1000}

    def _rows(self, table: pd.DataFrame, exposed: bool = True, zero_only: bool = False) -> Rows:
        return replace(self._input.rows(table, exposed, zero_only), extra=self._extra.read(table))

    @cached_property
    def _data_rows(self) -> Rows:
        return self._rows(self.data)

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(read_counts(self._input.responses, table), table.index, self._input.names)

    def _designs(self) -> Mapping[str, Design]:
        return self._input.designs

    def _default_priors(self) -> dict[str, Prior]:
        return self._stan.default_priors()

    def _published_priors(self) -> dict[str, Prior]:
        return self._stan.published_priors()

    def _stan_data(self) -> dict[str, Any]:
        return self._stan.stan_data(self.priors, self._data_rows.take(self._input.order))

    def _initial_values(self) -> list[Values]:
        return list(self._stan.starts())

    def _stan_parameters(self, draws: dict[str, Array]) -> dict[str, Array]:
        return self._stan.parameters(draws) | draws if "count_coefficient" in draws else draws

    def _approximate(self, engine: Engine, options: Options) -> Approximation | None:
        if options.prior_only or not (numbered := self._stan.numbered_groups()):
            return super()._approximate(engine, options)
        values = self._initial_values()[0]
        return Grouped(engine, engine.unconstrain(values), positions(engine, values, numbered))

    def _sample(self, options: Options) -> Run:
        return super()._run(options)

    def _run(self, options: Options) -> Run:
        run = self._laplace(options) if options.method == "laplace" and not self._edited else self._sample(options)
        if not options.prior_only and (finer := self._stan.finer_quadrature()):
            chains, draws = run.draws["count_coefficient"].shape[:2]
            picks = np.divmod(evenly_spaced(chains * draws, 10), draws)
            kept = self._stan_parameters({name: values[picks] for name, values in run.draws.items()})
            some = {name: kept[name] for name in self._program.declared("parameters") if name in kept}
            with self._open(options) as coarse, self._open(options, **finer[0]) as fine:
                before, after = (engine.gradients(coarse.locate(some))[0] for engine in (coarse, fine))
            usable = np.isfinite(before)
            run.notes["quadrature_error"] = error = float(np.std(after[usable] - before[usable])) if any(usable) else 0
            if not error <= MAX_QUADRATURE_ERROR:
                run.problems.append(
                    f"The noise is integrated too coarsely: a finer rule moves the draws' log likelihoods by "
                    f"{error:.2g} relative to each other. {finer[1]}"
                )
        return run

    def _laplace(self, options: Options) -> Run:
        """The likelihood is a transformed parameter. An engine without it spares evaluating it for every draw."""
        with self._open(options) as engine, self._open(options, prior_only=1) as bare:
            require_draw_memory(engine.size, options)
            bare.gradients = engine.gradients  # type: ignore[method-assign]
            approximation: Any = self._approximate(engine, options)
            return run_laplace(bare, skewed(engine, approximation), options, self._label)

    def _count_outputs(self, outputs: Outputs) -> CountOutputs:
        apart = not (self._stan.joint or self._stan.factors)
        return CountOutputs(self._stan, outputs, tabulated=apart and self._masses_edited)

    @cached_property
    def _masses_edited(self) -> bool:
        """Whether an edit changed the parts' distribution, and not only their rates and chances of a zero."""
        if self._output_program.same_code(shipped := Program.shipped(self._program_name)):
            return False
        with open_quickest(self._program, self.stan_data) as engine:
            near = guard.scattered(engine, self._initial_values()[0], self._program.declared("parameters"))
        ours = self._outputs(near).take(np.arange(1))
        theirs = CountOutputs(self._stan, Outputs(shipped, ours.data, ours.parameters, 1))
        rows = self._data_rows.take(evenly_spaced(len(self.data), min(3 * len(self.data), 3000)))
        try:
            return not CountOutputs(self._stan, ours).has_the_masses_of(theirs, rows)
        except InputError:  # the shipped program cannot take the edited parameters
            return True

    def _implied_log_likelihood(self, outputs: Outputs) -> Array:
        counts, rows = self._count_outputs(outputs), self._data_rows.take(self._input.order)
        if self._stan.joint and self._masses_edited:
            raise InputError('given lognormal noise, the counts must stay Poisson: pass dependence="shared" or None')
        whole, few = counts.rates(rows), np.arange(len(rows))[: len(rows) // 2 : -1][:20]
        apart = counts.rates(rows.take(few))
        for ours, theirs in ((whole.log_rate, apart.log_rate), (whole.structural, apart.structural)):
            if not np.allclose(ours[:, few], theirs, atol=1e-6):
                raise InputError("a row's rate, or its chance of a zero, depends on the other rows")
        if self._stan.factors:
            scores = outputs(["factor_score"], outputs=0)["factor_score"]
            return Noise(whole, self._input.counts).log_mass_at(scores).sum(axis=1)
        counts.distribution(rows.take(few)).mean()  # raises unless the masses add up to one
        return replace(counts, exact=False).log_mass(rows, self._input.counts).sum(axis=1)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        return self._stan.draw_prior(self.priors, rng)

    def _draw_counts(self, outputs: Outputs, rng: np.random.Generator) -> Array:
        return results.of_distribution(self._count_outputs(outputs), self._data_rows, lambda counts: counts.draw(rng))

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        table, outputs = self.data, self._simulator(self._stan.variables(self.priors, parameters), parameters, rng)
        for response, counts in zip(self._input.responses, self._draw_counts(outputs, rng)[0].T, strict=True):
            table = response.write(table, counts)
        return table

    def _prior_replicates(self, count: int, rng: np.random.Generator) -> Array:
        if self._added:
            return super()._prior_replicates(count, rng)
        drawn = [self._stan.variables(self.priors, self._draw_prior(rng)) for _ in range(count)]
        draws = {name: np.array([each[name] for each in drawn]) for name in drawn[0]}
        return self._draw_counts(self._outputs(draws), rng).astype(float)


M = TypeVar("M", bound=CountModel[Any])
_MEANS = {
    "count": "Rates without any structural zeros, noise or random effects. predict_rate() has the mean count.",
    "zero": "Chances of a structural zero, with random effects at zero.",
}
_RATIOS_OF = {"count": "rates, without any structural zeros", "zero": "the odds of a structural zero"}


class CountFit(Fit[M]):
    """Effects, smooths, predictions, the causes of zeros, shared counts and checks."""

    def marginal_means(
        self, by: str | Sequence[str], at: Mapping[str, Any] | None = None, level: float = 0.95, part: str = "count"
    ) -> pd.DataFrame:
        """The rate for one unit of exposure at each value of `by`; with `part="zero"`, the chance of a structural zero.

        Other factors are averaged equally on the predictor's scale, and other numbers are at their means, unless `at`
        gives their values. Noise and random effects are at zero, and a rate leaves out the structural zeros.
        """
        inverse = expit if part == "zero" else np.exp
        table = self._predictor(part).tables(lambda effects: effects.marginal_means(by, at, level, inverse))
        return captioned(table, _MEANS[part])

    def contrasts(
        self, by: str | Sequence[str], at: Mapping[str, Any] | None = None, level: float = 0.95, part: str = "count"
    ) -> pd.DataFrame:
        """The ratio of each pair of those rates, and its chance of exceeding 1; with `part="zero"`, the odds ratio."""
        table = self._predictor(part).tables(lambda effects: effects.contrasts(by, at, level, ratio=True))
        return captioned(table, f"Ratios of {_RATIOS_OF[part]}. {RATIOS}")

    def _problems(self) -> list[str]:
        table = self.model.data
        effort = read_exposure(table, self._input.exposure)
        counts = self.model._responses(table).items()
        return [each for name, y in counts for each in huge_amounts(str(name), table.index, y.to_numpy(), effort)]

    def anova(self, part: str = "count") -> pd.DataFrame:
        """A Wald test of each whole term given the others, from its posterior. `part` may be "zero"."""
        return self._predictor(part).anova()

    def random_effects(self, level: float = 0.95, part: str = "count") -> pd.DataFrame:
        """Each group's effect on the log rate; with `part="zero"`, on the logit of a structural zero."""
        return self._predictor(part).random_effects(level)

    def smooth(self, name: str, points: int = 100, level: float = 0.95, part: str = "count") -> pd.DataFrame:
        """A smooth's effect on the log rate, about its mean in the data; with `part="zero"`, on the logit.

        `name` is "depth" or "s(depth)". The columns are `response`, the variable, and the summary's four.
        """
        return self._predictor(part).smooth(name, points, level)

    def predict_rate(self, new: TableLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The expected count for one unit of exposure (catch per unit effort), structural zeros included."""
        table, names = self._table(new), self._input.names
        return with_geometry(self._per_row(table, names, lambda c: results.summary(c.mean(), level), False), table)

    def zero_probability(self, new: TableLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The chance of a structural zero before the counts are seen. `structural_zeros` has it afterwards."""
        self._require(names := self._input.inflated, "no structural zeros. Give it a formula for zero=")
        table, outputs = self._table(new), self._summarised
        rows = self.model._rows(table, zero_only=True)
        (found,) = results.in_batches(
            outputs, rows, lambda some: [results.summary(outputs.rates(rows.take(some)).structural, level)]
        )
        return with_geometry(results.side_by_side(found, names, table.index), table)

    def correlation(self, new: TableLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The correlation between each pair of responses' counts that the model implies for each row."""
        table, pairs = self._table(new), [f"{a},{b}" for a, b in combinations(self._input.names, 2)]
        self._require(pairs, "one response, and so no correlation")
        found = self._per_row(table, pairs, lambda counts: results.summary(results.correlations(counts), level))
        return with_geometry(found, table)

    def latent_draws(self, draws: int = 200, seed: int | None = None) -> dict[str, Array]:
        """Exact joint draws, given the data, of what Stan summed out.

        "shared" is the shared count (draw, row), if the model has one. "structural" is whether each zero-inflated
        part is a structural zero (draw, row, part).
        """
        shared, structural, _ = self._latent(draws, seed)
        found = {"structural": structural[..., : len(self._input.inflated)]}
        return found | {"shared": shared} if self._input.shared else found

    def structural_zeros(self, draws: int = 200) -> pd.DataFrame:
        """For each row and part, the chance that it is a structural zero, given the row's counts."""
        self._require(names := self._input.inflated, "no structural zeros. Give it a formula for zero=")
        chance = self._latent(draws, None)[2][0, :, : len(names)]
        return with_geometry(pd.DataFrame(chance, self.model.data.index, names), self.model.data)

    def shared_counts(self, draws: int = 200, level: float = 0.95) -> pd.DataFrame:
        """How much of each row's counts is shared, given those counts."""
        self._require(self._input.shared, 'no shared part. Fit it with dependence="shared"')
        table = summarise_draws(self._latent(draws, None)[0], level, self.model.data.index)
        return with_geometry(table, self.model.data)

    def loss(self, k: float = 1) -> pd.DataFrame:
        """The posterior predictive loss by response: squared error `G`, variance `P`, and `D` = `k`/(k+1)·G + P."""
        return self._loss(k)

    def quantile_residuals(self, draws: int = 500, seed: int | None = None) -> pd.DataFrame:
        """Randomised quantile residuals, from each count's rank among replicates. They should be standard normal."""
        observed, outputs, rng = self._observed, self._spread(draws), self._rng("residuals", seed)
        return 0 * observed + results.quantile_residuals(outputs, self.model._data_rows, observed.to_numpy(), rng)

    # The common interface

    def _parameters(self) -> dict[str, Array]:
        draws: dict[str, Any] = self._run.draws
        return {label: draws[name][(..., *place)] for label, (name, place) in self.model._stan.slots.items()}

    def _dimensions(self) -> Dimensions:
        data, found = self._input, dict[str, Any]()
        for of, axis in ((data.count, "part"), (data.logit, "inflated_part")):
            part, prefix, effects = {axis: of.parts}, of.prefix, [effect.name for effect in of.groups.effects]
            levels = [*of.groups.level_names, *(f"{name}, a new group" for name in effects)]
            found |= {
                f"{of.kind}_coefficient": part | {f"{prefix}term": of.terms.design.names},
                f"{prefix}smooth_sd": part | {f"{prefix}smooth": [smooth.name for smooth in of.terms.smooths]},
                f"{prefix}smooth_coefficient": {**part, f"{prefix}smooth_column": None},
                f"{prefix}random_variance": part | {f"{prefix}random_term": effects},
                f"{prefix}random_effect": part | {f"{prefix}random_level": levels},
            }
        return found | {"shared_coefficient": {"shared_term": data.shared_design.names if data.shared_design else []}}

    def _remarks(self) -> list[str]:
        return [] if self._run.notes["prior_only"] else self._input.remarks()

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        if target == "mean":
            return self._per_row(new, self._input.names, lambda counts: results.summary(counts.mean(), level))
        outputs = self._summarised if self._draw_count >= SUMMARISED_DRAWS else self._spread(SUMMARISED_DRAWS)
        rows = self.model._rows(new)
        found = results.of_distribution(outputs, rows, lambda c: results.prediction(c, level, self._rng("predict")))
        return results.side_by_side(found, self._input.names, new.index)

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        return self.model._draw_counts(self._outputs(index), rng)

    def _log_likelihood(self, index: Array) -> Array:
        order = self._input.order
        return self._at(index).log_mass(self.model._data_rows.take(order), self._input.counts)[:, np.argsort(order)]

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        outputs, rows = self._at(index), self.model._rows(new)
        drawn = results.of_distribution(outputs, rows, lambda counts: counts.draw(rng))
        return drawn, outputs.log_mass(rows, read_counts(self._input.responses, new))

    def _loss(self, k: float) -> pd.DataFrame:
        mean, variance = results.of_distribution(self._summarised, self.model._data_rows, results.moments)
        return predictive_loss(self._observed, mean, variance, k)

    def _plotters(self) -> Plotters:
        from pystaneco.families.counts import plots
        from pystaneco.families.regression.plots import marginal_plotters

        def smooths(of: Predictor, scale: str) -> Plotters:
            def plot(fit: "CountFit[Any]", level: float = 0.95) -> Any:
                curves = [fit.smooth(smooth.name, level=level, part=of.kind) for smooth in of.terms.smooths]
                return plots.smooths(curves, level, scale)

            return {f"{of.prefix}smooths": plot} if of.terms.smooths else {}

        def means(of: Predictor, title: str) -> Plotters:
            columns = of.columns if of.parts else ()
            return marginal_plotters(self.model.data, columns, of.terms.design.levels, title, of.prefix, part=of.kind)

        return {
            **smooths(self._input.count, "log rate"),
            **smooths(self._input.logit, "zero logit"),
            "coefficients": lambda fit, level=0.95: plots.coefficients(fit._input, fit.summary(level), level),
            "rootogram": lambda fit, most=None, draws=100: plots.rootogram(fit._observed, fit.replicate(draws), most),
            "residuals": lambda fit, draws=500: plots.residuals(fit.quantile_residuals(draws)),
            **means(self._input.count, "Rate"),
            **means(self._input.logit, "Chance of a structural zero"),
        }

    # Shared machinery

    @property
    def _input(self) -> CountData:
        return self.model._input

    @property
    def _stan(self) -> CountProgram:
        return self.model._stan

    def _rows(self, table: pd.DataFrame) -> Rows:
        return self.model._rows(table)

    @property
    def _observed(self) -> pd.DataFrame:
        return self.model._responses(self.model.data)

    def _require(self, present: object, lack: str) -> None:
        if not present:
            raise InputError(f"This model has {lack}.")

    def _predictor(self, part: str) -> PredictorDraws:
        data = self._input
        of = data.count if choice(part, ("count", "zero"), "part") == "count" else data.logit
        self._require(of.parts, "no structural zeros. Give it a formula for zero=")
        return PredictorDraws(of, data.table.iloc[data.order], self._draws)

    def _at(self, index: Array) -> CountOutputs:
        return self.model._count_outputs(self._outputs(index))

    @cached_property
    def _summarised(self) -> CountOutputs:
        return self._at(self._thinned(SUMMARISED_DRAWS))

    def _spread(self, draws: int) -> CountOutputs:
        return self._at(evenly_spaced(self._draw_count, whole_number(draws, "draws")))

    def _per_row(
        self, table: pd.DataFrame, names: list[str], compute: Callable[[Counts], Array], exposed: bool = True
    ) -> pd.DataFrame:
        outputs, rows = self._summarised, self.model._rows(table, exposed)
        width = max(1, len(names) // len(self._input.parts))
        return results.side_by_side(results.of_distribution(outputs, rows, compute, width), names, table.index)

    def _latent(self, draws: int, seed: int | None) -> list[Array]:
        count, rng = whole_number(draws, "draws"), self._rng("latent", seed)
        require_memory(3.0 * count * len(self.model.data), f"{count:,} latent draws", "Ask for fewer with draws=.")
        return results.latent(self._spread(count), self.model._data_rows, self._observed.to_numpy(copy=True), rng)
