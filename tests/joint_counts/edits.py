"""Hold an edited count model's results to a calculation from its draws that uses none of the package's equations."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import pystaneco as pse
from tests.edit_contract import followed
from tests.support import Inline

DRAWS = 200
SITE_EFFECT = (
    ("\nparameters {", "\nparameters {\n  real<lower=0> site_sd;\n  vector[site_levels] site_effect;"),
    ("\nmodel {", "\nmodel {\n  site_sd ~ lognormal(0, 1);\n  site_effect ~ normal(0, site_sd);"),
)


def laplace(model, engine="embedded"):
    with followed():
        return model.fit("laplace", draws=DRAWS, seed=1, engine=engine, progress=False)


def site_effects(fit, table):
    """(draw, row, 1), for sites that are named in the order of their numbers."""
    return fit._draws("site_effect")[:, table["site"].str[1:].astype(int), None]


def assert_results_follow(model, plain, reference, engine, monkeypatch):
    """`reference(fit, table)` gives each response's log mass, mean and variance as (draw, row, response)."""
    fit, table = laplace(model, engine), model.data
    log_mass, mean, variance = reference(fit, table)
    with followed():
        np.testing.assert_allclose(fit._pointwise(), log_mass.sum(axis=2), atol=2e-4)
        prediction, rows = fit.predict(table.iloc[:30], level=0.8), (slice(None), slice(30))
        np.testing.assert_allclose(prediction["estimate"], mean[rows].mean(axis=0), rtol=1e-3)
        np.testing.assert_allclose(prediction["sd"], np.sqrt(variance.mean(axis=0) + mean.var(axis=0))[:30], rtol=1e-3)
        pd.testing.assert_frame_equal(fit.predict(table.iloc[[7]], level=0.8), prediction.iloc[[7]], rtol=1e-7)
        replicates = fit.replicate(DRAWS)
        errors = (replicates - mean) / np.sqrt(variance)
        np.testing.assert_allclose([errors.mean(), errors.std()], [0, 1], atol=0.05)
        upper = prediction["upper"].to_numpy()
        noise = 4 * np.sqrt(0.9 * 0.1 / 1000)  # of a quantile of 1,000 draws, which all rows share
        assert np.mean(replicates[rows] < upper) - noise < 0.9 < np.mean(replicates[rows] <= upper) + noise

        ranking = pse.compare({"plain": laplace(plain, engine), "edited": fit})
        assert ranking.index[0] == "edited" and ranking["difference"].iloc[1] > 2 * ranking["difference_se"].iloc[1]

        folds, whole = [], pse.Model.fit
        monkeypatch.setattr(pse.Model, "fit", lambda *given, **named: folds.append(whole(*given, **named)) or folds[-1])
        tested = np.arange(len(table)) % 5 == 0
        options = {"method": "laplace", "draws": 100, "engine": engine, "seed": 1, "progress": False}
        scores = pse.cross_validate(model, np.where(tested, 1, np.nan), executor=Inline(), **options).predictions
    log_mass, mean, variance = reference(folds[0], table[tested])
    first = scores[scores["response"] == "a"]
    np.testing.assert_allclose(first["log_score"], logsumexp(log_mass.sum(axis=2), axis=0) - np.log(100), atol=2e-4)
    assert np.all(np.abs(first["estimate"] - mean.mean(axis=0)[:, 0]) < 5 * np.sqrt(variance.mean(axis=0)[:, 0] / 500))
    return fit
