"""The fitting methods: each turns a model and its options into a run."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pystaneco.core.diagnostics import MIN_ESS
from pystaneco.core.run import Run, run_laplace, run_nuts
from pystaneco.engine.approximation import Normal
from pystaneco.engine.base import Engine, Options
from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing
from pystaneco.limits import require_memory
from pystaneco.models.land_use_mixture.centres import Centre, find_centres
from pystaneco.models.land_use_mixture.effects import draw_effects
from pystaneco.models.land_use_mixture.em import NeighbourhoodEM
from pystaneco.models.land_use_mixture.labels import Labelled, Walkers, draw_labels

if TYPE_CHECKING:
    from pystaneco.models.land_use_mixture.model import LandUseMixture

_BY_LAND_USE = ("baseline", "trend", "season", "noise_variance")


def run_bayesian(model: "LandUseMixture", options: Options) -> Run:
    """Stan, with the labels independent and summed out; then the labels, their coupling and the site effects."""
    count = options.draws * (options.chains if options.method == "nuts" else 1)
    size = model._catchments.shares.size + len(model._land_uses) * len(model._grid.parts)
    require_memory(8.0 * count * size, f"{count:,} draws", "Ask for fewer with draws= or chains=.")
    with model._open(options) as engine:
        centres = find_centres(model, engine, options)
        run = (_sample if options.method == "nuts" else _approximate)(engine, centres, options)
    labelled = _label(model, run, options.rng(3))
    _reweigh(run, labelled)
    flat = {name: values.reshape(count, *values.shape[2:]) for name, values in run.draws.items()}
    effects = draw_effects(model._series, flat, not options.prior_only, options.rng(4))
    run.draws["site_effect"] = effects.reshape(*labelled.labels.shape, 3)
    return run


def _sample(engine: Engine, centres: list[Centre], options: Options) -> Run:
    """Each centre has a metric of its own, so its chains run together."""
    seeds = options.rng(5).integers(2**31, size=len(centres))
    runs = [
        run_nuts(engine, Normal.at(engine, at.mode), at.mode.point, replace(options, chains=at.chains, seed=int(seed)))
        for at, seed in zip(centres, seeds, strict=True)
    ]
    draws = {name: np.concatenate([run.draws[name] for run in runs]) for name in runs[0].draws}
    stats = {name: np.concatenate([run.stats[name] for run in runs]) for name in runs[0].stats}
    return Run(draws, stats, notes={"warm_start": all(run.notes["warm_start"] for run in runs)})


def _approximate(engine: Engine, centres: list[Centre], options: Options) -> Run:
    modes = [centre.mode for centre in centres]
    best = max(modes, key=lambda mode: mode.log_density - np.linalg.slogdet(mode.precision)[1] / 2)
    run = run_laplace(engine, Normal.at(engine, best), options)
    if len(centres) > 1:
        run.problems.append(
            f"The searches ended at {len(centres)} different labellings of the sites, and the approximation is of "
            'the likeliest alone. Use method="nuts".'
        )
    return run


def _label(model: "LandUseMixture", run: Run, rng: np.random.Generator) -> Labelled:
    baseline = run.draws["baseline"]
    log_likelihood = np.zeros((*baseline.shape[:2], *model._catchments.shares.shape))
    log_likelihood[:, :, model._series.monitored] = run.draws.pop("class_log_likelihood")
    mean, sd = np.array([model.priors[label].arguments for label in model._baseline_labels]).T
    log_prior = -0.5 * ((baseline[..., None] - mean) / sd) ** 2 - np.log(sd)
    log_naming = log_prior - np.diagonal(log_prior, axis1=2, axis2=3)[..., None]
    # An edited program may tell the land uses apart in ways that renaming would miss.
    walkers = Walkers(model._potts, log_likelihood, None if model._edited else log_naming, rng)
    return draw_labels(walkers, model.priors["coupling"] if model._coupling is None else model._coupling)


def _reweigh(run: Run, labelled: Labelled) -> None:
    """Put Stan's draws in step with the labels. The sampler's statistics stay as they were."""
    chains = np.arange(len(labelled.source))[:, None]
    run.draws = {name: values[chains, labelled.source] for name, values in run.draws.items()}
    for name in _BY_LAND_USE:
        if (values := run.draws[name]).shape[-1] > 1:
            order = labelled.class_of if values.ndim == 3 else labelled.class_of[:, :, None]
            run.draws[name] = np.take_along_axis(values, order, axis=-1)
    run.draws |= {"land_use": labelled.labels, "coupling": labelled.coupling}
    run.notes |= {"carried": labelled.carried, "coupling_trace": labelled.trace.astype(np.float32)}
    if labelled.carried < min(MIN_ESS, labelled.source.size / 4):
        run.problems.append(
            f"Once the labels are coupled and named, only {labelled.carried:,.0f} of Stan's {labelled.source.size:,} "
            "draws carry the weight. Raise draws=."
        )


def run_em(model: "LandUseMixture", options: Options) -> Run:
    """The best of the solutions that EM reaches from many starts."""
    if model._edited:
        raise InputError('method="em" does not use the Stan program, so it would ignore the edit.')
    em = NeighbourhoodEM(model._series, model._stl, model._potts, model._coupling, model._separate_noise)
    starts = {start.labels.tobytes(): start for start in model._search.tries(options.chains, options.rng(2))}
    best = max(map(em.solve, starts.values()), key=lambda solution: solution.criterion)
    monitored, labels = model._series.monitored, best.membership.argmax(axis=1)
    effects = np.zeros((len(labels), 3))
    effects[monitored] = best.effects[np.arange(len(monitored)), labels[monitored]]
    values = {name: getattr(best, name) for name in ("baseline", "effect_variance", "noise_variance", "coupling")}
    values |= {"autocorrelation": 0.0, "trend_variance": 0.0, "land_use": labels, "site_effect": effects}
    trend, season = model._stl.averages(best.membership[monitored])
    run = Run({name: np.asarray(value)[None, None] for name, value in values.items()})
    run.notes = {"membership": best.membership, "trend": trend, "season": season}
    if not best.converged:
        run.problems.append('EM did not settle. Try another seed, or method="nuts".')
    if (unused := best.membership[monitored].sum(axis=0) < 0.01).any():
        run.problems.append(
            f"No site follows {listing(np.array(model._land_uses)[unused])}, so the mean over all sites stands in "
            "for its baseline and curves. Do not interpret them."
        )
    return run
