"""The priors of a formula's coefficients.

By default they share one prior, on the predictor. A prior that the user names is of that coefficient as it is written.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.core.priors import Prior, normal
from pystaneco.inputs.formulas import Design

_PART = re.compile(r"^(?:(?:count|zero|surface)\(.*?\)|presence|positive):")


@storable
@dataclass(frozen=True, repr=False)
class JointPrior(Prior):
    """One coefficient's margin of the prior on the predictor.

    The predictor's mean over the rows is normal about `level`, with the standard deviation `level_sd`. Each of its
    uncorrelated patterns has an effect, for one standard deviation, that is normal about zero with `sd`.
    """

    level: float
    level_sd: float
    sd: float


def coefficient_priors(
    design: Design, level: float, sd: float, prefix: str = "", level_sd: float | None = None
) -> dict[str, Prior]:
    """The default priors, by label. The intercept's is on the predictor at the columns' means."""
    joint = JointPrior("normal", (0, 1), float(level), float(level_sd or sd), float(sd))
    whole = design.whitened_jointly()
    means, sds = _of_whitened_columns(joint, whole)
    margins = zip(whole.to_user @ means, np.linalg.norm(whole.to_user * sds, axis=1), strict=True)
    priors: dict[str, Prior] = {
        prefix + name: replace(joint, arguments=(mean if abs(mean) > 1e-9 * spread else 0, spread))
        for name, (mean, spread) in zip(design.names, margins, strict=True)
    }
    return priors | ({f"{prefix}Intercept": normal(level, joint.level_sd)} if design.has_intercept else {})


def columnwise_priors(design: Design, sd: float) -> dict[str, Prior]:
    """Independent priors on the coefficients of the standardised columns, as the sources have them."""
    return {name: normal(0, sd / scale) for name, scale in zip(design.names, design.scale, strict=True)}


def widened(prior: Prior, factor: float) -> Prior:
    """A normal prior with its standard deviation multiplied."""
    wider = replace(prior, arguments=(prior.arguments[0], factor * prior.arguments[1]))
    if isinstance(wider, JointPrior):
        return replace(wider, level_sd=factor * wider.level_sd, sd=factor * wider.sd)
    return wider


def terms_with_own_priors(priors: Mapping[str, Any]) -> list[str]:
    """The terms that have a prior of their own in any part of a model. All parts share one design."""
    return [_PART.sub("", str(label)) for label, prior in priors.items() if not isinstance(prior, JointPrior)]


def standardised_priors(priors: Mapping[str, Prior], design: Design, prefix: str = "") -> tuple[Array, Array]:
    """The prior means and standard deviations of the coefficients of the columns that Stan sees."""
    own = [priors[prefix + name] for name in design.names]
    means, sds = np.reshape([prior.arguments for prior in own], (-1, 2)).T * design.units
    apart = design.whitening.apart
    if apart.all():
        return means, sds
    joint = own[np.argmin(apart)]
    assert isinstance(joint, JointPrior)
    joint_means, joint_sds = _of_whitened_columns(joint, design)
    return np.where(apart, means, joint_means), np.where(apart, sds, joint_sds)


def _of_whitened_columns(joint: JointPrior, design: Design) -> tuple[Array, Array]:
    """The means make the predictor as near to the level as the columns allow."""
    is_constant = np.arange(len(design.names)) == design.whitening.constant
    shares = design.whitening.means if design.whitening.constant is None else is_constant
    return joint.level * shares, np.where(is_constant, joint.level_sd, joint.sd)


def draw_coefficients(
    priors: Mapping[str, Prior], design: Design, rng: np.random.Generator, prefix: str = ""
) -> dict[str, float]:
    """One draw of the user's coefficients from their priors, by label."""
    values = design.to_user @ rng.normal(*standardised_priors(priors, design, prefix))
    return {prefix + name: float(value) for name, value in zip(design.names, values, strict=True)}
