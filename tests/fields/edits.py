"""What each edit of a dynamics model is held to."""

import numpy as np
from scipy.stats import norm

import pystaneco as pse
from pystaneco.families.fields.model import FieldFit
from tests.edit_contract import UNFOLLOWED, followed
from tests.fields.dense import assert_distributed, condition
from tests.fields.scenes import one_of
from tests.support import Inline

_DRAWS = 3


def _smoothed(fit, dense, without=()):
    """For each draw: the mean and covariance of new observations at the data's rows, given the others."""
    for draw in range(fit._draw_count):
        y = fit.model.data["z"].to_numpy().copy()
        if "missing_pixel" in fit._run.draws:
            y[np.isnan(y)] = fit._draws("missing_pixel")[draw]
        seen = np.setdiff1d(np.flatnonzero(~np.isnan(y)), without)
        mean, covariance, noise = dense(one_of(fit, draw))
        mean, covariance = condition(mean, covariance, seen, y[seen], noise)
        yield mean, covariance + noise * np.eye(len(y))


def assert_results_follow(model, dense, engine, monkeypatch):
    """`dense` gives, for a fit of one draw, the field's prior mean and covariance at the rows, and the noise."""
    options, y = {"draws": _DRAWS, "seed": 1, "engine": engine, "progress": False}, model.data["z"].to_numpy()
    with followed():
        fit = model.fit("laplace", **options)
        assert UNFOLLOWED not in str(fit.diagnose())
        means, covariances = map(np.array, zip(*_smoothed(fit, dense), strict=True))
        variance = means.var(axis=0) + np.diag(covariances.mean(axis=0))
        np.testing.assert_allclose(fit.predict()[["estimate", "sd"]].T, [means.mean(axis=0), variance**0.5], atol=1e-6)
        assert_distributed(one_of(fit, 0).replicate(30)[..., 0], means[0], covariances[0])
        expected = [norm.logpdf(y[7], mean[7], spread[7, 7] ** 0.5) for mean, spread in _smoothed(fit, dense, [7])]
        np.testing.assert_allclose(fit._pointwise()[:, 7], expected, atol=1e-6)

        scored, held_out = [], FieldFit._held_out

        def checked(fold, new, index, rng):
            draws, density = held_out(fold, new, index, rng)
            rows = fold.model.data.index.get_indexer(new.index)
            moments = [(mean[rows], np.diag(spread)[rows] ** 0.5) for mean, spread in _smoothed(fold, dense)]
            scored.append(np.abs(density - [norm.logpdf(new["z"], *pair) for pair in moments]).max())
            return draws, density

        monkeypatch.setattr(FieldFit, "_held_out", checked)
        result = pse.cross_validate(model, "random", k=2, executor=Inline(), method="laplace", **options)
    assert not result.failures and scored and max(scored) < 1e-5, (result.failures, scored)


def assert_wins(edited, plain, engine):
    """By LOO. Gives the edited fit."""
    with followed():
        options = {"draws": 100, "seed": 1, "engine": engine, "progress": False}
        fits = {"edited": edited.fit("laplace", **options), "plain": plain.fit("laplace", **options)}
        table = pse.compare(fits)
    assert table.index[0] == "edited" and table.loc["plain", "difference"] > 4, table
    return fits["edited"]
