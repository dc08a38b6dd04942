"""Chains that cross between groupings: NUTS for the variances and slopes, and exact draws of the rest in between.

NUTS holds the labels, the classes' coefficients, the date effects and the censored values. Given what it moves, those
are normal or discrete, and are drawn from the program's outputs. Before a run, those draws' density is held against
Stan's own.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from pystaneco.arrays import Array
from pystaneco.core.diagnostics import convergence, shortfall
from pystaneco.core.run import Run
from pystaneco.engine.base import Engine, Options
from pystaneco.engine.conditional import ConditionalNuts
from pystaneco.models.land_use_mixture.classes import Classes
from pystaneco.models.land_use_mixture.conditioning import Conditioned
from pystaneco.models.land_use_mixture.groupings import Groupings, normal_prior
from pystaneco.models.land_use_mixture.potts import Coupling
from pystaneco.models.land_use_mixture.program import COMMON, CURVES, UNREAD, Inputs, positions
from pystaneco.progress import progress_bar

_COEFFICIENTS = ("baseline", *CURVES, *COMMON)
NEEDED = (*_COEFFICIENTS, "trend_variance", "season_variance", "noise_variance", "pull")
OWN = "own effects"
"""The draws of the monitored sites' effects and departures, under a name that no Stan variable can have."""
_RULED_OUT = -1e9
_LONG_RUN, _MOST_THINNING = 2000, 8


class Sampler:
    def __init__(self, inputs: Inputs, target: Engine, reader: Engine, options: Options) -> None:
        """`target` is the program with `held` on, and `reader` the same with `outputs` on."""
        self._inputs, self._network, self._target, self._reader = inputs, inputs.network, target, reader
        self._options, self._rng = options, options.rng(3)
        starts = inputs.search.starts(options.chains, options.rng(2))
        self._at = positions(target, inputs.stan_values(), (*_COEFFICIENTS, "noise_variance", "site_noise", *UNREAD))
        self._read_from = np.setdiff1d(np.arange(target.size), np.concatenate([self._at[name] for name in UNREAD]))
        self._free = np.setdiff1d(self._read_from, np.concatenate([self._at[name] for name in _COEFFICIENTS]))
        self._points = np.array([target.unconstrain(inputs.stan_values(start)) for start in starts])
        self._points[:, self._free] += self._rng.uniform(-0.3, 0.3, (len(starts), len(self._free)))
        self._labels = self._network.potts.draw(np.zeros(len(starts)), self._rng)
        self._labels[:, self._network.series.monitored] = [start.labels for start in starts]

    def suits(self) -> bool:
        """Whether Stan's density changes with all that is drawn here just as the draws assume."""
        rng, (found, classes), gaps, form = self._rng, self._read(), [], self._network.form
        unit, (mean, sd, common_sd) = self._network.series.within_sd, self._prior(found)
        for turn in range(3):
            drawn = np.concatenate([found["baseline"][:, None], classes.trend, classes.season], axis=1)
            drawn += 0.1 * unit * rng.standard_normal(drawn.shape)
            common = rng.standard_normal(common_sd.shape) * (common_sd > 0)
            effect = rng.standard_normal(classes.date_effect.shape) * form.date_effect
            excess, noise = classes.excess * rng.uniform(0.5, 2, classes.excess.shape), np.roll(classes.noise, turn, 2)
            moved = replace(self._with(classes, found, drawn), date_effect=effect, excess=excess, noise=noise)
            pull, order = rng.standard_normal(classes.level.shape), np.roll(np.arange(mean.shape[2]), turn)[None]
            sites = Conditioned(self._network.series, moved, self._network.separate_noise)
            implied = logsumexp(sites.log_likelihood + pull, b=self._inputs.search.shares, axis=2).sum(axis=1)
            standard = (drawn - mean - (common * common_sd)[..., None]) / sd
            implied += sites.log_latent - (np.sum(standard**2, axis=(1, 2)) + np.sum(common**2, axis=1)) / 2
            points = self._written(drawn, common * common_sd, effect, excess, pull, order)
            gaps.append(self._target.gradients(points)[0] - implied)
        return bool(np.all(np.ptp(gaps, axis=0) < 0.01 + 1e-7 * np.abs(implied)))

    def run(self, warmup: int, final: Engine) -> Run:
        """`final` computes the variables that are kept."""
        network, options, at = self._network, self._options, self._at
        stretched = [at[name] for name in (*(CURVES if network.form.curves == "basis" else ()), "date_effect")]
        blocks = [[block for block in kind if len(block)] for kind in (stretched, [at["excess"]])]
        nuts = ConditionalNuts(self._target, self._free, blocks[0], blocks[1], options)
        coupling = self._inputs.coupling(self._rng)
        kept, stats, thinning = list[dict[str, Array]](), list[dict[str, Array]](), 1
        with progress_bar(warmup + options.draws, "Sampling", options.progress) as bar:
            for iteration in range(warmup):
                self._draw(coupling)
                self._points = nuts.warm(self._points, iteration, warmup)
                bar.update()
            while len(kept) < options.draws:
                of_nuts = []
                for _ in range(thinning):
                    drawn = self._draw(coupling) | {"point": np.delete(self._points, at["pull"], axis=1)}
                    self._points, each = nuts.move(self._points)
                    of_nuts.append(each)
                    bar.update()
                kept.append(drawn)
                stats.append(_thinned(of_nuts))
                if len(kept) == options.draws and thinning < _MOST_THINNING and self._should_go_on(kept):
                    kept, stats = kept[1::2], [_thinned(stats[end - 1 : end + 1]) for end in range(1, len(stats), 2)]
                    bar.total, thinning = bar.total + thinning * options.draws, 2 * thinning
        draws, columns = (
            {name: np.stack([each[name] for each in rows], 1) for name in rows[0]} for rows in (kept, stats)
        )
        seeds = options.rng(9).integers(2**31, size=options.chains)
        chains = [final.constrain(points, int(seed)) for points, seed in zip(draws.pop("point"), seeds, strict=True)]
        run = Run({name: np.array([chain[name] for chain in chains]) for name in chains[0]} | draws, columns)
        if thinning > 1:
            run.remark(f"The chains mixed slowly, so they ran {thinning} times as long and were thinned.")
        return run

    def _should_go_on(self, kept: list[dict[str, Array]]) -> bool:
        """A run that is meant to converge, and has not, goes on for as long again and keeps every other draw."""
        if len(kept) * len(self._points) < _LONG_RUN or self._network.form.curves == "stl":
            return False
        watched = np.setdiff1d(np.append(self._free, self._at["baseline"]), self._at["site_noise"])
        watched -= np.searchsorted(self._at["pull"], watched)
        columns = np.array([np.column_stack([each["point"][:, watched], each["coupling"]]) for each in kept]).T
        return shortfall(convergence({str(number): column for number, column in enumerate(columns)})) > 1

    def _read(self) -> tuple[dict[str, Array], Classes]:
        found = self._reader.constrain(self._points[:, self._read_from])
        if self._network.form.date_effect:
            found["date_effect"] = self._points[:, self._at["date_effect"]]
        found["excess"] = np.exp(self._points[:, self._at["excess"]])
        return found, Classes.of(self._network, found)

    def _prior(self, found: Mapping[str, Array]) -> tuple[Array, Array, Array]:
        """The means and sds of the classes' own coefficients (chain, term, class), and the sds of the common ones."""
        parts = self._network.series.grid.parts
        mean, sd = np.zeros((2, len(self._points), len(parts), len(self._network.land_uses)))
        sd += (np.sqrt(np.column_stack([found[f"{curve}_variance"] for curve in CURVES])) @ parts[:, 1:].T)[..., None]
        mean[:, parts[:, 1] > 0], (mean[:, 0], sd[:, 0]) = found["class_centre"], self._inputs.baseline_prior
        common = found["common_variance"] if self._network.form.departures else np.zeros((len(mean), 2))
        return mean, sd, np.sqrt(common) @ parts[:, 1:].T

    def _with(self, classes: Classes, found: Mapping[str, Array], coefficients: Array) -> Classes:
        baseline, trend, season = np.split(coefficients, [1, 1 + classes.trend.shape[1]], axis=1)
        return replace(classes, level=_shift(found)[..., None] + baseline, trend=trend, season=season)

    def _written(
        self, coefficients: Array, common: Array, effect: Array, excess: Array, pull: Array, class_of: Array
    ) -> Array:
        """The points with these values, and with the noise variances of the classes in `class_of`."""
        points, at, series = self._points.copy(), self._at, self._network.series
        ends = [1, 1 + series.grid.trend_terms]
        split = np.split((coefficients - common[..., None]) / series.within_sd, ends, axis=1)
        values = dict(zip(_COEFFICIENTS, split + np.split(common / series.within_sd, ends, axis=1)[1:], strict=True))
        values |= {"pull": pull, "excess": np.log(excess), "date_effect": effect}
        for name, value in ((name, value) for name, value in values.items() if len(at[name])):
            points[:, at[name]] = value.reshape(len(points), -1, order="F")
        if self._network.separate_noise:
            points[:, at["noise_variance"]] = np.take_along_axis(points[:, at["noise_variance"]], class_of, axis=1)
        return points

    def _draw(self, coupling: Coupling) -> dict[str, Array]:
        """Draw all that NUTS holds, and give what the points do not keep."""
        network, rng, (found, classes) = self._network, self._rng, self._read()
        potts, monitored, (mean, sd, common_sd) = network.potts, network.series.monitored, self._prior(found)
        sites = Conditioned(network.series, classes, network.separate_noise)
        log_weights = np.tile(potts.log_shares, (len(classes), 1, 1))
        log_weights[:, monitored] += sites.log_likelihood
        self._labels = potts.gibbs(self._labels, coupling.draw(self._labels), log_weights, rng)
        amplitudes = sites.draw_amplitudes(self._labels[:, monitored], rng)

        middle = np.zeros((mean.shape[1], 1))  # for precision, the baselines are measured from the middle of the data
        middle[0] = network.series.mean.mean()
        grams = sites.of_coefficients(amplitudes, _shift(found) + middle[0])
        common = np.zeros(common_sd.shape)
        if network.form.departures:
            common = _groupings(grams, mean - middle, sd, self._labels[:, monitored]).draw_common(common_sd, rng)
        mean += common[..., None]
        coefficients = middle + self._regroup(grams, mean - middle, sd, coupling)
        labels = self._labels[:, monitored]
        own, noise = sites.draw_own(self._with(classes, found, coefficients), labels, amplitudes, rng)
        effect, excess = sites.draw_latent(noise, labels, rng)

        log_naming = -0.5 * np.sum(((coefficients[..., None] - mean[:, :, None]) / sd[:, :, None]) ** 2, axis=1)
        name_of = potts.rename(self._labels, log_naming, rng)
        self._labels, class_of = np.take_along_axis(name_of, self._labels, axis=1), name_of.argsort(axis=1)
        pull = _RULED_OUT * (1 - np.eye(mean.shape[2])[self._labels[:, monitored]])
        coefficients = np.take_along_axis(coefficients, class_of[:, None], axis=2)
        self._points = self._written(coefficients, common, effect, excess, pull, class_of)
        return {"land_use": self._labels.astype(np.int16), "coupling": coupling.draw(self._labels), OWN: own}

    def _regroup(self, grams: Array, mean: Array, sd: Array, coupling: Coupling) -> Array:
        """New labels for the monitored sites, and then the classes' coefficients."""
        network, monitored = self._network, self._network.series.monitored
        labels = self._labels[:, monitored]
        if network.form.curves == "stl":  # the source's step: the curves are set, and the baselines drawn given them
            curves = network.stl.weights(np.eye(mean.shape[2])[labels])
            mean[:, 1:], sd[:, 1:] = np.concatenate([curves, curves], axis=1), 1e-5
        groupings, near = _groupings(grams, mean, sd, labels), network.potts.among(monitored, self._labels)
        for count in (2, 3) if network.form.curves == "basis" else ():  # with three, one can split as two merge
            groupings.sweep(near, coupling.draw(self._labels), self._rng)
            self._labels[:, monitored] = labels
            groupings.share_out(near, *coupling.proposals(self._labels), count, self._rng)
            self._labels[:, monitored] = labels
        return groupings.coefficients(self._rng)


def _thinned(stats: list[dict[str, Array]]) -> dict[str, Array]:
    """The last transition's statistics, with a divergence if any of them had one."""
    return stats[-1] | {"diverging": np.max([each["diverging"] for each in stats], axis=0)}


def _groupings(grams: Array, mean: Array, sd: Array, labels: Array) -> Groupings:
    return Groupings(grams, normal_prior(mean.swapaxes(1, 2), sd.swapaxes(1, 2)), labels)


def _shift(found: Mapping[str, Array]) -> Array:
    """What an edit adds to the baseline at each site, (chain, site)."""
    return found["class_level"][..., 0] - found["baseline"][:, :1]
