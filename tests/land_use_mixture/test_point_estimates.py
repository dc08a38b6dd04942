"""STL, neighbourhood EM and the lumped regression."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import pystaneco as pse
from tests.land_use_mixture.rivers import BASELINES, TRUTH, USES, mixture, samples, sites
from tests.support import quiet


def em(model):
    return model.fit("em", seed=1)


def test_stl_finds_a_known_trend_and_season_across_a_long_gap():
    years = np.arange(260) * 7 / 365.25
    trend, season = 0.1 * (years - years.mean()), 0.5 * np.sin(2 * np.pi * years)
    table = samples(260, 7, kept=1).assign(nitrate=np.tile(np.exp(2 + trend + season), 8)).drop(index=range(100, 135))
    parts = mixture(table).decompose().query("site == 'a'")
    np.testing.assert_allclose(parts[["level", "trend", "season"]].T, [np.full(260, 2), trend, season], atol=0.05)
    assert np.flatnonzero(parts["observed"].isna()).tolist() == list(range(100, 135))
    assert parts["date"].iloc[[0, -1]].tolist() == table["date"].agg(["min", "max"]).tolist()


@pytest.mark.stochastic
def test_class_curves_average_the_sites_that_have_two_years():
    model = mixture(samples(48).query("site != 'e' or date < '2016-06'"))
    fit, parts = em(model), model.decompose()
    assert fit.land_use().idxmax(axis=1).to_dict() == TRUTH
    assert "e" not in set(parts["site"])
    curves = fit.curves().query("land_use == 'arable'").pivot(index="date", columns="component", values="estimate")
    expected = parts[parts["site"].isin(["c", "d"])].groupby("date")[["trend", "season"]].mean()
    np.testing.assert_allclose(curves[["trend", "season"]], expected, atol=1e-6)


def test_em_needs_one_long_series():
    with pytest.raises(pse.InputError, match="two years"):
        em(mixture(samples(18)))


@pytest.mark.stochastic
def test_em_recovers_labels_baselines_and_separate_noise():
    fit = em(mixture(samples(500, 7, noise=(0.1, 0.2, 0.4), correlation=0), noise="separate"))
    estimates = fit.summary()["estimate"]
    assert fit.land_use().idxmax(axis=1).to_dict() == TRUTH
    np.testing.assert_allclose(estimates[:3], list(BASELINES.values()), atol=0.2)
    np.testing.assert_allclose(
        np.sqrt(estimates[[f"noise_variance({use})" for use in USES]]), [0.1, 0.2, 0.4], rtol=0.12
    )
    assert fit.summary()[["sd", "lower", "upper"]].isna().all(axis=None)


@pytest.mark.stochastic
def test_em_stops_at_the_fixed_point_of_the_penalised_step_and_at_a_maximum():
    """Site e has no samples, so only its shares and its neighbours speak for it."""
    table = samples(36)
    model = mixture(table[table["site"] != "e"], coupling=0.7)
    fit = em(model)
    chances, estimates, curves = fit.land_use(), fit.summary()["estimate"], fit.curves()
    pairs = model.neighbours()
    votes = chances.loc[pairs[(pairs == "e").any(axis=1)].stack().loc[lambda ends: ends != "e"]].sum()
    np.testing.assert_allclose(chances.loc["e"], softmax(np.log([0.5, 0.4, 0.1]) + 0.7 * votes), atol=1e-3)

    wide = curves.pivot(index=["land_use", "date"], columns="component", values="estimate")

    def log_likelihood(values):
        total = 0
        for site, rows in model.data.groupby("site"):
            own = wide.loc[TRUTH[site]].reindex(rows["date"], method="nearest")
            x = np.column_stack([np.ones(len(own)), own["trend"], own["season"]])
            covariance = x * values.filter(like="var(").to_numpy() @ x.T + values["noise_variance"] * np.eye(len(x))
            mean = values[f"baseline({TRUTH[site]})"] + x[:, 1] + x[:, 2]
            total += stats.multivariate_normal.logpdf(np.log(rows["nitrate"]), mean, covariance)
        return total

    best = log_likelihood(estimates)
    for label, change in {"baseline(urban)": 0.02, "var(site_level)": 0.3, "noise_variance": 0.05}.items():
        for factor in (1 - change, 1 + change):
            assert log_likelihood(estimates.mask(estimates.index == label, estimates * factor)) < best, label


@pytest.mark.stochastic
def test_em_estimates_the_coupling_by_pseudo_likelihood():
    listed = sites().assign(forest=1.0, arable=0.9, urban=0.8)
    graph = pd.DataFrame(map(list, ["ab", "bh", "cd", "de", "fg", "hc", "ef", "bc", "ad", "dg"]))
    fit = em(mixture(sites=listed, graph=graph))
    held, adjacency = (
        fit.land_use(),
        pd.crosstab(graph[0], graph[1]).reindex(index=list(TRUTH), columns=list(TRUTH), fill_value=0),
    )
    votes, couplings = ((adjacency + adjacency.T) @ held).to_numpy(), np.linspace(0, 2, 2001)
    prior = softmax(np.log([1, 0.9, 0.8]) + couplings[:, None, None] * votes, axis=2)
    best = couplings[np.argmax(np.sum(held.to_numpy() * np.log(prior), axis=(1, 2)))]
    assert 0 < best < 2
    assert fit.summary().loc["coupling", "estimate"] == pytest.approx(best, abs=0.002)


def test_em_says_when_a_land_use_has_no_site():
    with pytest.warns(pse.FitWarning, match="No site follows 'marsh'"):
        fit = em(mixture(sites=sites().assign(marsh=0.0), land_uses=[*USES, "marsh"]))
    assert np.isfinite(fit.predict()).all(axis=None)


@pytest.mark.slow
@pytest.mark.stochastic
def test_an_em_fit_saves_predicts_and_plots(tmp_path):
    fit = em(mixture())
    copy, new = (
        pse.load(fit.save(tmp_path / "em.nc")),
        pd.DataFrame({"site": "a", "date": ["2017-03-06", "2019-03-06"]}),
    )
    pd.testing.assert_frame_equal(copy.land_use(), fit.land_use())
    pd.testing.assert_frame_equal(copy.predict(new), fit.predict(new))
    assert fit.predict(new)["estimate"].diff().abs().max() < 0.1  # the last year's season repeats
    assert fit.sse() == pytest.approx(np.sum((np.log(samples()["nitrate"]) - fit.predict()["estimate"]) ** 2))
    fit.plot("curves").draw()


def test_the_lumped_regression_is_least_squares_on_centred_log_ratios():
    model, table = mixture(), samples()
    lumped = model.lumped()
    curve = model.decompose().groupby("date")[["trend", "season"]].mean().sum(axis=1)
    curve = curve.reindex(table["date"], method="nearest").to_numpy()[:, None]
    logs = np.log(table.merge(sites())[USES].replace(0, 0.065).to_numpy())
    ratios = logs - logs.mean(axis=1, keepdims=True)
    x = np.column_stack([np.ones(len(table)), ratios[:, :2] - ratios[:, 2:]])  # coefficients that sum to zero
    x, y = np.hstack([x, x * curve]), np.log(table["nitrate"].to_numpy())
    coefficients, (sse,), *_ = np.linalg.lstsq(x, y)
    without = np.array([np.linalg.lstsq(x[table["site"] != site], y[table["site"] != site])[0] for site in TRUTH])
    summary = lumped.summary().drop(["clr(urban)", "curve:clr(urban)"])
    np.testing.assert_allclose(summary[["estimate", "sd"]].T, [coefficients, np.sqrt(7 * without.var(axis=0))])
    assert lumped.sse() == pytest.approx(sse)
    np.testing.assert_allclose(lumped.predict(table.merge(sites()).drop(columns="site"))["estimate"], x @ coefficients)


def test_the_lumped_regression_needs_more_sites_than_land_uses():
    with pytest.raises(pse.InputError, match="3 sites and 3 land uses"):
        mixture(samples().query("site < 'd'")).lumped()


@pytest.mark.stochastic
def test_the_methods_side_by_side():
    model = mixture(priors={"coupling": "gamma(2, 2)"})
    with quiet():
        table = model.compare_methods(seed=1)
    assert (list(table.index), list(table.columns)) == ([*USES, "SSE"], ["spatial_mixture", "mixture", "lumped"])
    assert table.loc["SSE", "spatial_mixture"] == em(model).sse() < table.loc["SSE", "lumped"] == model.lumped().sse()
    assert table["lumped"][USES].sum() == pytest.approx(0, abs=1e-9)
