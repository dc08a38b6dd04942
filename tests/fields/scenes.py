"""Simulated fields that share no code with the models, and a way to look at a model at one point."""

import numpy as np
import pandas as pd

from pystaneco.core.run import Run
from pystaneco.engine.base import Options


def long_table(frames, spacing=1.0):
    """Frames (time, x) or (time, x, y) as rows, with times from 1."""
    t, *axes = np.indices(frames.shape).reshape(frames.ndim, -1)
    places = {name: spacing * axis for name, axis in zip("xy", axes, strict=False)}
    return pd.DataFrame({"t": t + 1, **places, "z": frames.ravel()})


def drifting_waves(shape, seed=0, missing=0.0):
    """Noisy waves that travel across frames of this shape (time, x) or (time, x, y)."""
    rng = np.random.default_rng(seed)
    t, *axes = np.indices(shape)
    frames = 5 + sum(np.sin(0.7 * axis - 0.4 * t + turn) for turn, axis in enumerate(axes))
    return long_table(np.where(rng.random(shape) < missing, np.nan, rng.normal(frames, 0.3)))


def at_a_point(model, **values):
    """A fit whose one draw is an arbitrary point, and Stan's log likelihood there. Its gradient is checked too."""
    with model._open(Options()) as stan, model._open(Options(prior_only=True)) as prior:
        point = stan.unconstrain(model._initial_values()[0] | values) + 0.5 * np.cos(np.arange(stan.size))
        (density, gradient), nudge = stan.gradient(point), 1e-6 * np.sin(np.arange(stan.size))
        ahead, behind = stan.gradients(np.array([point + nudge, point - nudge]))[0]
        np.testing.assert_allclose(gradient @ nudge, (ahead - behind) / 2, rtol=1e-4)
        draws = {name: values[None] for name, values in stan.constrain(point[None]).items()}
        likelihood = density - prior.gradient(point)[0]
    notes = model._provenance(Options(method="laplace"))
    return model._make_fit(Run(draws, notes=notes)), likelihood


def one_of(fit, draw):
    """A fit of one of this fit's draws."""
    draws = {name: fit._draws(name, np.array([draw]))[None] for name in fit._run.draws}
    notes = {name: value for name, value in fit._run.notes.items() if name != "spectral_radii"}
    return fit.model._make_fit(Run(draws, notes=notes | {"method": "laplace"}))


def values_of(fit):
    """The summary's parameters at a fit's first draw."""
    return {label: float(draws.flat[0]) for label, draws in fit._labelled.items()}


def wishart_noise(fit, centre, freedom):
    """The covariance at a fit's first draw, from the Bartlett factor of its inverse."""
    root, factor = np.linalg.cholesky(centre), np.diag(fit._draws("bartlett_diagonal")[0])
    factor[np.tril_indices(len(factor), -1)] = fit._draws("bartlett_lower")[0]
    return root @ np.linalg.inv(factor @ factor.T / freedom) @ root.T
