"""Whether an edited program's density, mean and draws are of one distribution, and still have the family's link."""

from dataclasses import replace

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core import guard
from pystaneco.core.run import evenly_spaced
from pystaneco.models.spatial_glm.data import Rows
from pystaneco.models.spatial_glm.outputs import DRAWS, LOG_LIKELIHOODS, MEANS, Equations

OTHER_LINK = (
    "The edited program's mean is not the family's inverse link of its predictor, but this result takes it to be. Use "
    'predict(target="mean") at the rows that you want.'
)
_ROWS = 100
_NUDGE = 0.01


def has_the_familys_link(equations: Equations, rows: Rows) -> bool:
    family, some = equations.survey.family, rows[evenly_spaced(len(rows), min(_ROWS, len(rows)))]
    for at, block in equations.blocks(some, MEANS, ["row_mean", "row_link"]):
        factors = [family.inverse(part)(block["row_link"][:, part]) for part in range(len(family.parts))]
        if not np.allclose(block["row_mean"], some.trials[at] * np.prod(factors, axis=0), rtol=1e-6):
            return False
    return True


def require_one_distribution(equations: Equations, rows: Rows, added: list[str]) -> None:
    """At one set of parameters, draws must average to the mean, and their score under the density must average zero."""
    one = replace(equations, outputs=equations.outputs.take(np.zeros(1, dtype=int)))
    many = rows[np.tile(evenly_spaced(len(rows), _ROWS), guard.REPLICATES)]
    drawn = one.whole(many, DRAWS, "row_draw", np.random.default_rng(0))[0]
    if not np.isfinite(drawn).all():
        return
    means = one.whole(many[:_ROWS], MEANS, "row_mean")
    if guard.draws_miss_mean(drawn.reshape(-1, _ROWS), np.repeat(means, guard.REPLICATES, axis=0)):
        raise guard.MismatchError("its draws at EDIT 4 do not average to its mean at EDIT 3")
    parameters = one.outputs.parameters
    scalars = [name for name in (*equations.survey.family.parameters, *added) if np.size(parameters.get(name, ())) == 1]
    nudges = [
        ("beta_raw", _NUDGE * np.cos(np.arange(parameters["beta_raw"].size)).reshape(parameters["beta_raw"].shape))
    ]
    for name, nudge in nudges + [(name, _NUDGE**2 * parameters[name]) for name in scalars]:
        both = {key: np.repeat(values, 2, axis=0) for key, values in parameters.items()}
        both[name] = np.concatenate([parameters[name] + nudge, parameters[name] - nudge])
        outputs = replace(one.outputs.take(np.zeros(2, dtype=int)), parameters=both)
        ahead, behind = replace(one, outputs=outputs).whole(replace(many, y=drawn), LOG_LIKELIHOODS, "row_log_lik")
        if _is_off_centre(ahead - behind):
            raise guard.MismatchError("its draws at EDIT 4 are not from its density at EDIT 3")


def _is_off_centre(scores: Array) -> bool:
    scores = scores[np.isfinite(scores)].reshape(-1)
    return len(scores) > _ROWS and bool(abs(scores.mean()) > 7 * scores.std() / np.sqrt(len(scores)) + 1e-12)
