"""The raw result of a fitting method, and the methods that every model has."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.approximation_checks import (
    Labeller,
    as_columns,
    flat_directions,
    labels_at,
    marginal_problems,
    rival_modes,
)
from pystaneco.core.importance import UnsuitedError, importance_chains
from pystaneco.core.nuts import WARM_ITERATIONS, nuts_chains
from pystaneco.core.summaries import elements
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine, Options
from pystaneco.errors import EngineError, InputError
from pystaneco.limits import require_memory

MOST_DENSE = 10_000
"""Beyond this many parameters, a dense curvature costs more than a warm start saves."""


@dataclass
class Run:
    """Everything that a method produced. A model and its run make a fit, and are what a saved fit holds."""

    draws: dict[str, Array]
    """Each variable as (chain, draw, ...). A point estimate is one chain of one draw."""
    stats: dict[str, Array] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: dict[str, Any] = field(default_factory=dict)
    """Anything else that the fit needs, in types that `codec` can store."""

    def remark(self, *remarks: str) -> None:
        """Keep something that `diagnose()` should show, though it is no problem."""
        self.notes["remarks"] = [*self.notes.get("remarks", []), *remarks]

    def pooled(self, count: int) -> "Run":
        """So many of the draws, evenly spread, as one chain with no statistics: the form of `method="laplace"`."""
        joined = {name: np.concatenate(values) for name, values in self.draws.items()}
        draws = {name: values[None, evenly_spaced(len(values), count)] for name, values in joined.items()}
        return Run(draws, {}, self.problems, self.notes)


def stan_labels(draws: dict[str, Array]) -> dict[str, Array]:
    """Stan's small variables under their own names, for a caller that has no summary."""
    small = {name: values for name, values in draws.items() if values[0, 0].size <= 50}
    return {label: values for name in small for label, values in elements(name, small[name]).items()}


def run_nuts(
    engine: Engine,
    approximation: Approximation | None,
    start: Array,
    options: Options,
    warm: int = WARM_ITERATIONS,
    label: Labeller = stan_labels,
) -> Run:
    """Chains by importance sampling, if that is asked for and serves; otherwise by NUTS."""
    require_draw_memory(engine.size, options)
    chains, notes, remarks = None, {}, []
    if options.importance:
        try:
            chains = importance_chains(engine, approximation, options)
        except UnsuitedError as reason:
            remarks.append(f"NUTS took the place of importance sampling: {reason}.")
    if chains is None:
        chains, notes["warm_start"] = nuts_chains(engine, approximation, start, options, warm, label)
        if (length := chains.stats["lp"].shape[1]) > options.draws:
            remarks.append(f"The chains had not converged at {options.draws:,} draws, so they ran on to {length:,}.")
    run = Run(chains.draws, chains.stats, notes=notes)
    if approximation and (approximation.flat or approximation.rivals):
        drawn = as_columns(label(run.draws))
        run.problems, lower_modes = rival_modes(engine, approximation, label, drawn)
        remarks += [*flat_directions(engine, approximation, label, drawn), *lower_modes]
    run.remark(*remarks)
    return run


def run_laplace(
    engine: Engine, approximation: Approximation, options: Options, label: Labeller = stan_labels, checked: int = 400
) -> Run:
    """Draws from the approximation. The first `checked` are held against the true density, if its own is known."""
    points, proposal = approximation.draw(options.draws, options.rng(1))
    kept = approximation.screened(points, proposal, options.rng(7))
    run = Run({name: values[None] for name, values in engine.constrain(kept, options.seed).items()})
    drawn = as_columns(label(run.draws))
    if (rejected := drawn.isna().all(axis=1).to_numpy()).all():
        raise EngineError('Stan rejects every draw of the Laplace approximation. Use method="nuts".')
    if rejected.any():  # the check below counts them
        stand_ins = np.where(rejected, np.resize(np.flatnonzero(~rejected), len(points)), np.arange(len(points)))
        run.draws, drawn = {name: values[:, stand_ins] for name, values in run.draws.items()}, drawn.iloc[stand_ins]
    rivals, remarks = rival_modes(engine, approximation, label, drawn)
    run.problems = [*approximation.problems, *flat_directions(engine, approximation, label, drawn), *rivals]
    if checked and engine.size and not np.isnan(proposal).all():
        given = points[:checked], proposal[:checked]
        if kept is not points:  # only the density of the unscreened draws is known
            drawn = labels_at(engine, label, points, options.seed).ffill().bfill()
        run.problems += marginal_problems(engine, approximation, *given, label, drawn, options.seed)
    run.remark(*remarks)
    return run


def require_dense_room(size: int, options: Options, way_out: str = "") -> None:
    """Refuse a Laplace approximation whose dense curvature would take too long or too much memory."""
    if options.method != "laplace":
        return
    way_out = f'{way_out} method="nuts" has no such limit.'.strip()
    if size > MOST_DENSE:
        raise InputError(
            f'method="laplace" takes at most {MOST_DENSE:,} effects, and this model has {size:,}. {way_out}'
        )
    require_memory(4.0 * size**2, f"The curvature of {size:,} parameters", way_out)


def require_draw_memory(size: int, options: Options) -> None:
    """Each draw is held on both scales, and once more while it is summarised, unless the engine keeps it compact."""
    size //= 2 if options.single and options.engine == "embedded" else 1
    count = options.draws * (options.chains if options.method == "nuts" else 1)
    require_memory(3.0 * count * (size + 8), f"{count:,} draws", "Ask for fewer with draws= or chains=.")


def evenly_spaced(total: int, count: int) -> Array:
    """`count` positions spread over `total` draws. They repeat if there are too few."""
    return np.arange(count) * total // count
