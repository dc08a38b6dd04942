"""The fitting methods: each turns the inputs and options into a run."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pystaneco.arrays import Array, chunks
from pystaneco.core.diagnostics import MIN_ESS
from pystaneco.core.nuts import COLD_ITERATIONS
from pystaneco.core.outputs import Outputs, has_outputs
from pystaneco.core.run import Run
from pystaneco.engine.base import ADAPTING, Engine, Options
from pystaneco.engine.program import Program
from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing
from pystaneco.limits import require_memory
from pystaneco.models.land_use_mixture.conditioning import Conditioned
from pystaneco.models.land_use_mixture.data import Network
from pystaneco.models.land_use_mixture.em import NeighbourhoodEM
from pystaneco.models.land_use_mixture.labels import Labelled, Walkers, draw_labels, together
from pystaneco.models.land_use_mixture.program import Inputs
from pystaneco.models.land_use_mixture.sampler import NEEDED, OWN, Sampler
from pystaneco.models.land_use_mixture.series import draw_noise

_EACH = "class_log_likelihood"
_RESHAPED = "the edit changes how the baselines, curves or noise enter the density"
_WARMUP, _SHORT_WARMUP = 150, 60


def run_bayesian(
    inputs: Inputs,
    options: Options,
    edited: Program | None,
    reopen: Callable[..., Engine],
    outputs: Callable[[Mapping[str, Array]], Outputs],
) -> Run:
    """By the chains that cross between groupings where they can run, and otherwise by Stan's sampler alone."""
    network, series, wanted = inputs.network, inputs.network.series, options.draws
    if short := options.method == "laplace":
        options = replace(options, draws=-(-wanted // options.chains))
    size = len(network.sites) * (len(network.land_uses) + len(series.grid.parts)) + series.grid.size
    count = options.draws * options.chains
    require_memory(
        4.0 * count * (size + len(series.limited)), f"{count:,} draws", "Ask for fewer with draws= or chains=."
    )
    if edited and _EACH not in edited.declared():
        raise InputError(f"An edited program must keep {_EACH}, from which the labels are drawn.")
    if not options.prior_only and inputs.priors["noise_variance"].family != "inv_gamma" and network.plain.exact:
        raise InputError(
            f"The response {network.response.name!r} has no noise: each series is exactly a trend plus a season. Use "
            'the measured values in place of smoothed ones, or priors="published", which rules out a variance of zero.'
        )
    run = _crossing(inputs, options, edited, reopen, options.warmup or (_SHORT_WARMUP if short else _WARMUP))
    if isinstance(run, str):
        if network.form.curves == "stl":
            raise InputError(f'curves="stl" needs the labels to be drawn while sampling, and {run}.')
        reason, run = run, _by_stan(inputs, options, edited, reopen)
        if not options.prior_only:
            run.remark(f"Each chain keeps to the grouping of the sites that it starts near, because {reason}.")
    _add_site_effects(inputs, run, outputs, options)
    if options.importance:
        run.remark("NUTS took the place of importance sampling, which cannot cover several groupings.")
    if short:
        run.remark('No normal distribution covers several groupings, so "laplace" is here a short run of the chains.')
        run.problems += disagreements(network, run.draws["land_use"])
    return run.pooled(wanted) if short else run


def flattened(run: Run) -> dict[str, Array]:
    """The draws with the chains end to end."""
    return {name: np.concatenate(values) for name, values in run.draws.items()}


def _crossing(
    inputs: Inputs, options: Options, edited: Program | None, reopen: Callable[..., Engine], warmup: int
) -> Run | str:
    """The run, or the reason why there can be none."""
    if options.prior_only:
        return "prior_only=True does not do that"
    if options.engine != "embedded":
        return "CmdStan cannot pause for the moves between groupings, as the embedded engine can"
    if edited and not has_outputs(edited):
        return "this program is from before the moves between groupings (edit a fresh export_stan() copy)"
    if edited and not set(NEEDED) <= set(edited.declared("parameters")):
        return _RESHAPED
    with reopen(options, held=1) as target, reopen(options, outputs=1, **inputs.without_series()) as reader:
        sampler = Sampler(inputs, target, reader, options)
        if edited and not sampler.suits():
            return _RESHAPED
        with reopen(options) as final:
            run = sampler.run(warmup, final)
    run.draws.pop(_EACH)
    return run


def _by_stan(inputs: Inputs, options: Options, edited: Program | None, reopen: Callable[..., Engine]) -> Run:
    """Stan's sampler, with the labels independent and summed out; then the labels, their names and their coupling."""
    starts = inputs.search.starts(options.chains, options.rng(2))
    warmup = options.warmup or (ADAPTING if options.method == "laplace" else COLD_ITERATIONS // 2)
    with reopen(options) as engine:
        points = np.array([engine.unconstrain(inputs.stan_values(start)) for start in starts])
        chains = engine.sample(points, None, warmup, options)
        run = Run(chains.draws, chains.stats)
        renamed = ["baseline", "trend", "season"] + ["noise_variance"] * inputs.network.separate_noise
        renamed = _exchangeable(inputs, engine, edited, run, renamed) if edited else renamed
        _reweigh(run, _label(inputs, run, bool(renamed), options.rng(3)), renamed)
        if edited and (derived := set(run.draws) & set(edited.declared()) - set(edited.declared("parameters"))):
            again = engine.constrain(engine.locate(flattened(run)), options.seed, derived)
            run.draws |= {name: values.reshape(run.draws[name].shape) for name, values in again.items()}
    return run


def _add_site_effects(
    inputs: Inputs, run: Run, outputs: Callable[[Mapping[str, Array]], Outputs], options: Options
) -> None:
    """Draw what the sampler has not: from the prior at sites without data, and otherwise given their series."""
    network, series, rng, lead = inputs.network, inputs.network.series, options.rng(4), run.draws["coupling"].shape
    run.draws.pop("class_centre", None)
    draws = flattened(run)
    if options.prior_only and network.form.date_effect:
        steps, kept = np.arange(series.grid.size), draws["autocorrelation"] * network.form.autocorrelation
        run.draws["date_effect"] = draw_noise(0 * steps, steps, kept, rng).reshape(*lead, -1)
    variances = np.hstack([draws["effect_variance"], network.departure_variances(draws)])
    own = rng.standard_normal((*draws["land_use"].shape, variances.shape[1])) * np.sqrt(variances[:, None])
    if run.draws.pop(OWN, None) is not None:
        own[:, series.monitored] = draws[OWN]
    elif not options.prior_only:
        classes = inputs.classes_at(outputs(draws), series.monitored)
        for part in chunks(len(classes), series.footprint):
            sites = Conditioned(series, classes[part], network.separate_noise)
            amplitudes = sites.draw_amplitudes(labels := draws["land_use"][part, series.monitored], rng)
            own[part, series.monitored] = sites.draw_own(classes[part], labels, amplitudes, rng)[0]
    own = own.reshape(*lead, *own.shape[1:])
    run.draws |= {"site_effect": own[..., :3]} | ({"site_departure": own[..., 3:]} if network.form.departures else {})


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

    before, declared = seen_under(same, shipped), Program.shipped("land_use_mixture").declared()
    for names in (shipped, [name for name, values in few.items() if values.shape[1:][-1:] == same.shape]):
        names = [name for name in names if name in shipped or name not in declared]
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
    return draw_labels(walkers, inputs.coupling(rng))


def _reweigh(run: Run, labelled: Labelled, renamed: list[str]) -> None:
    """Put Stan's draws in step with the labels. The sampler's statistics stay as they were."""
    chains = np.arange(len(labelled.source))[:, None]
    run.draws = {name: values[chains, labelled.source] for name, values in run.draws.items()}
    for name in renamed:
        order = np.expand_dims(labelled.class_of, tuple(range(2, run.draws[name].ndim - 1)))
        run.draws[name] = np.take_along_axis(run.draws[name], order, axis=-1)
    run.draws |= {"land_use": labelled.labels, "coupling": labelled.coupling}
    run.notes["carried"] = labelled.carried
    if labelled.carried < min(MIN_ESS, labelled.source.size / 4):
        run.problems.append(
            f"Once the labels are coupled and named, only {labelled.carried:,.0f} of Stan's {labelled.source.size:,} "
            "draws carry the weight. Raise draws=."
        )


def disagreements(network: Network, labels: Array) -> list[str]:
    """A problem, if chains of labels (chain, draw, site) keep to different groupings."""
    disputed = np.ptp(together(labels[..., network.series.monitored]), axis=0) > 0.6
    order = np.argsort(-disputed.sum(axis=1), kind="stable")[: disputed.any(axis=1).sum()]
    sites = listing(network.catchments.names[network.series.monitored[order]], 3)
    message = (
        f"The chains group the sites differently, above all {sites}. The posterior has several modes, and land_use() "
        "weighs them only by their number of chains. Raise chains=, or merge land uses that are alike."
    )
    return [message] if disputed.any() else []


def run_em(inputs: Inputs, options: Options) -> Run:
    """The best of the solutions that EM reaches from many starts."""
    network = inputs.network
    network.refuse_covariates('method="em"')
    em = NeighbourhoodEM(network.plain, network.stl, network.potts, network.coupling, network.separate_noise)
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
