"""The fitting methods: each turns the inputs and options into a run."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.approximation_checks import Labeller
from pystaneco.core.diagnostics import MIN_ESS
from pystaneco.core.outputs import Outputs
from pystaneco.core.run import Run, run_laplace, run_nuts
from pystaneco.engine.approximation import Normal
from pystaneco.engine.base import Engine, Options
from pystaneco.engine.mode import CLOSE_RIVAL, NEEDS_NUTS
from pystaneco.engine.program import Program
from pystaneco.errors import EngineError, InputError
from pystaneco.inputs.checks import listing
from pystaneco.limits import require_memory
from pystaneco.models.land_use_mixture.centres import Centre, about_the_mean, find_centres
from pystaneco.models.land_use_mixture.data import Network
from pystaneco.models.land_use_mixture.em import NeighbourhoodEM
from pystaneco.models.land_use_mixture.labels import Labelled, Walkers, draw_labels, together
from pystaneco.models.land_use_mixture.program import Inputs

_EACH = "class_log_likelihood"


def run_bayesian(
    inputs: Inputs,
    options: Options,
    edited: Program | None,
    reopen: Callable[..., Engine],
    outputs: Callable[[Mapping[str, Array]], Outputs],
    label: Labeller,
) -> Run:
    """Stan, with the labels independent and summed out; then the labels, their coupling and the site effects."""
    network, monitored = inputs.network, inputs.network.series.monitored
    count = options.draws * (options.chains if options.method == "nuts" else 1)
    size = network.catchments.shares.size + len(network.land_uses) * len(network.grid.parts)
    require_memory(8.0 * count * size, f"{count:,} draws", "Ask for fewer with draws= or chains=.")
    if edited and _EACH not in edited.declared():
        raise InputError(f"An edited program must keep {_EACH}, from which the labels are drawn.")
    if not options.prior_only and inputs.priors["noise_variance"].family != "inv_gamma" and network.series.exact:
        raise InputError(
            f"The response {network.response.name!r} has no noise: each series is exactly a trend plus a season. Use "
            'the measured values in place of smoothed ones, or priors="published", which rules out a variance of zero.'
        )
    with reopen(options) as engine:
        centres = find_centres(inputs, engine, reopen, options) if engine.differentiable else []
        run = _run_stan(inputs, engine, centres, options, label)
        renamed = ["baseline", "trend", "season"] + ["noise_variance"] * network.separate_noise
        renamed = _exchangeable(inputs, engine, edited, run, renamed) if edited else renamed
        _reweigh(run, _label(inputs, run, bool(renamed), options.rng(3)), renamed)
        if edited and (derived := set(run.draws) & set(edited.declared()) - set(edited.declared("parameters"))):
            again = engine.constrain(engine.locate(flattened(run)), options.seed, derived)
            run.draws |= {name: values.reshape(run.draws[name].shape) for name, values in again.items()}
    _report_groupings(network, run, centres)
    draws, rng = flattened(run), options.rng(4)
    effects = rng.standard_normal((*draws["land_use"].shape, 3)) * np.sqrt(draws["effect_variance"][:, None])
    if not options.prior_only:
        classes = inputs.classes_at(outputs(draws), monitored)
        effects[:, monitored] = classes.draw_effects(network.series, draws["land_use"][:, monitored], rng)
    run.draws["site_effect"] = effects.reshape(*run.draws["land_use"].shape, 3)
    return run


def flattened(run: Run) -> dict[str, Array]:
    """The draws with the chains end to end."""
    return {name: np.concatenate(values) for name, values in run.draws.items()}


def _run_stan(inputs: Inputs, engine: Engine, centres: list[Centre], options: Options, label: Labeller) -> Run:
    """Laplace at the best centre; or NUTS from each, with a metric of its own; or NUTS from a cold start."""
    if options.method == "laplace":
        if not centres:
            raise EngineError(NEEDS_NUTS)
        return run_laplace(engine, about_the_mean(engine, Normal.at(engine, centres[0].mode)), options, label)
    starts: list[tuple[Normal | None, Array, int]]
    if centres:
        starts = [(Normal.at(engine, at.mode), at.mode.point, at.chains) for at in centres if at.chains]
    else:
        found = inputs.search.starts(options.chains, options.rng(2))
        starts = [(None, engine.unconstrain(inputs.stan_values(start)), 1) for start in found]
    runs = [
        run_nuts(engine, normal, point, replace(options, chains=chains, seed=int(seed)), label=label)
        for (normal, point, chains), seed in zip(starts, options.rng(5).integers(2**31, size=len(starts)), strict=True)
    ]
    draws = {name: np.concatenate([run.draws[name] for run in runs]) for name in runs[0].draws}
    stats = {name: np.concatenate([run.stats[name] for run in runs]) for name in runs[0].stats}
    warm = all(run.notes["warm_start"] for run in runs)
    return Run(draws, stats, runs[0].problems, runs[0].notes | {"warm_start": warm})


def _log_naming(inputs: Inputs, baseline: Array) -> Array:
    """The log prior of each class's baseline under each name: (..., class, name)."""
    mean, sd = inputs.baseline_prior
    return -0.5 * ((baseline[..., None] - mean) / sd) ** 2 - np.log(sd)


def _exchangeable(inputs: Inputs, engine: Engine, edited: Program, run: Run, shipped: list[str]) -> list[str]:
    """The parameters that move with a class's name; none if the edit tells the classes apart in another way."""
    few = {name: run.draws[name][0, :3] for name in edited.declared("parameters") if name in run.draws}
    same = np.arange(len(inputs.network.land_uses))

    def seen_under(order: Array, names: list[str]) -> Array:
        """What a renaming must leave alone: the classes' likelihoods, and the prior of all but the baselines."""
        points = engine.locate(moved := few | {name: few[name][..., order] for name in names})
        each = engine.constrain(points, names=[_EACH])[_EACH]
        known = inputs.summed_out(each) + np.trace(_log_naming(inputs, moved["baseline"]), axis1=1, axis2=2)
        return np.append(each[..., order.argsort()], engine.gradients(points)[0] - known)

    before = seen_under(same, shipped)
    for names in (shipped, [name for name, values in few.items() if values.shape[1:][-1:] == same.shape]):
        names = [name for name in names if name != "effect_variance"]
        orders = np.roll(same, 1), np.r_[1, 0, same[2:]]  # between them, they give every other
        with suppress(InputError):  # an order that breaks a constraint
            if all(np.allclose(seen_under(order, names), before, rtol=1e-6, atol=0.01) for order in orders):
                return names
    run.remark(
        "The edited program tells the land uses apart, so each class keeps the name that the search gave it. "
        "land_use() leaves out any doubt about those names."
    )
    return []


def _label(inputs: Inputs, run: Run, rename: bool, rng: np.random.Generator) -> Labelled:
    network, log_naming = inputs.network, _log_naming(inputs, run.draws["baseline"])
    log_likelihood = np.zeros((*log_naming.shape[:2], *network.catchments.shares.shape))
    log_likelihood[:, :, network.series.monitored] = run.draws.pop(_EACH)
    log_naming -= np.diagonal(log_naming, axis1=2, axis2=3)[..., None].copy()
    walkers = Walkers(network.potts, log_likelihood, log_naming if rename else None, rng)
    return draw_labels(walkers, inputs.priors["coupling"] if network.coupling is None else network.coupling)


def _reweigh(run: Run, labelled: Labelled, renamed: list[str]) -> None:
    """Put Stan's draws in step with the labels. The sampler's statistics stay as they were."""
    chains = np.arange(len(labelled.source))[:, None]
    run.draws = {name: values[chains, labelled.source] for name, values in run.draws.items()}
    for name in renamed:
        order = np.expand_dims(labelled.class_of, tuple(range(2, run.draws[name].ndim - 1)))
        run.draws[name] = np.take_along_axis(run.draws[name], order, axis=-1)
    run.draws |= {"land_use": labelled.labels, "coupling": labelled.coupling}
    run.notes |= {"carried": labelled.carried, "coupling_trace": labelled.trace.astype(np.float32)}
    if labelled.carried < min(MIN_ESS, labelled.source.size / 4):
        run.problems.append(
            f"Once the labels are coupled and named, only {labelled.carried:,.0f} of Stan's {labelled.source.size:,} "
            "draws carry the weight. Raise draws=."
        )


def _report_groupings(network: Network, run: Run, centres: list[Centre]) -> None:
    """Say if the searches ended apart: as a problem, if the draws miss a grouping that may matter."""
    pairs = [(centre.labels[:, None] == centre.labels, centre) for centre in centres if centre.labels is not None]
    if (count := len({paired.tobytes() for paired, _ in pairs})) < 2:
        return
    drawn = together(run.draws["land_use"][..., network.series.monitored]).mean(axis=0)
    apart = _most_involved(network, np.any([paired != pairs[0][0] for paired, _ in pairs], axis=0))
    found = f"The searches ended at {count} different groupings of the sites, which differ above all at {apart}."
    gaps = [centres[0].log_mass - centre.log_mass for paired, centre in pairs if np.abs(paired - drawn).max() > 0.98]
    if not gaps:
        run.remark(f"{found} The draws include each.")
    elif gaps[0] >= CLOSE_RIVAL:
        run.remark(f"{found} The draws leave out only those that are {gaps[0]:.0f} or more lower in log probability.")
    else:
        run.problems.append(
            f"{found} The draws leave out one that is within {gaps[0]:.1f} of the best in log probability. Use "
            'method="nuts" with more chains=, or merge land uses that are alike.'
        )


def disagreements(network: Network, labels: Array) -> list[str]:
    """A problem, if chains of labels (chain, draw, site) keep to different groupings."""
    disputed = np.ptp(together(labels[..., network.series.monitored]), axis=0) > 0.6
    message = (
        f"The chains group the sites differently, above all {_most_involved(network, disputed)}. The posterior has "
        "several modes, and land_use() weighs them only by their number of chains. Raise chains=, or merge land uses "
        "that are alike."
    )
    return [message] if disputed.any() else []


def _most_involved(network: Network, pairs: Array) -> str:
    order = np.argsort(-pairs.sum(axis=1), kind="stable")[: pairs.any(axis=1).sum()]
    return listing(network.catchments.names[network.series.monitored[order]], 3)


def run_em(inputs: Inputs, options: Options) -> Run:
    """The best of the solutions that EM reaches from many starts."""
    network = inputs.network
    em = NeighbourhoodEM(network.series, network.stl, network.potts, network.coupling, network.separate_noise)
    starts = {start.labels.tobytes(): start for start in inputs.search.tries(options.chains, options.rng(2))}
    best = max(map(em.solve, starts.values()), key=lambda solution: solution.criterion)
    monitored, labels = network.series.monitored, best.membership.argmax(axis=1)
    effects = np.zeros((len(labels), 3))
    effects[monitored] = best.effects[np.arange(len(monitored)), labels[monitored]]
    values = {name: getattr(best, name) for name in ("baseline", "effect_variance", "noise_variance", "coupling")}
    values |= {"autocorrelation": 0.0, "trend_variance": 0.0, "land_use": labels, "site_effect": effects}
    trend, season = network.stl.averages(best.membership[monitored])
    run = Run({name: np.asarray(value)[None, None] for name, value in values.items()})
    run.notes = {"membership": best.membership, "trend": trend, "season": season}
    if not best.converged:
        run.problems.append('EM did not settle. Try another seed, or method="nuts".')
    if (unused := best.membership[monitored].sum(axis=0) < 0.01).any():
        run.problems.append(
            f"No site follows {listing(np.array(network.land_uses)[unused])}, so the mean over all sites stands in "
            "for its baseline and curves. Do not interpret them."
        )
    return run
