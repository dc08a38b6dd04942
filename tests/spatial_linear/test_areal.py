"""CAR and SAR models against dense normal ones, and against spmodel."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats
from scipy.optimize import minimize

import pystaneco as pse
from tests.spatial_linear.survey import AREAL_TRUTH, areal_covariance, dense_fit, dense_kriging, lattice
from tests.support import assert_recovers, data_path, log_density, quiet, reference

TABLE = lattice()
SEEN = TABLE["value"].notna().to_numpy()
X, Y = np.column_stack([np.ones(len(TABLE)), TABLE["depth"]]), TABLE["value"].to_numpy()
EVERYTHING = AREAL_TRUTH | {"var(plot)": 0.3, "var(depth|plot)": 0.1, "nugget": 0.2}


def build(table=TABLE, covariance="car", **options):
    return pse.SpatialLinear("value ~ depth", table, covariance=covariance, **{"coords": ("x", "y")} | options)


def polygons(table=TABLE):
    return geopandas.GeoDataFrame(table, geometry=shapely.box(table["x"], table["y"], table["x"] + 1, table["y"] + 1))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["car", "sar"])
@pytest.mark.parametrize("method, values", [("ml", AREAL_TRUTH), ("reml", EVERYTHING)])
def test_the_likelihood_and_predictions_are_the_dense_normals(kind, method, values, engine):
    table = TABLE.assign(year=TABLE["x"] // 3) if values is EVERYTHING else TABLE
    random = [label[4:-1] for label in values if label.startswith("var(")]
    fit = build(table, kind, fixed=values, random=random, partition="year").fit(method, engine=engine)
    joint = areal_covariance(table, values, kind)
    deviance, beta, covariance = dense_fit(joint[np.ix_(SEEN, SEEN)], X[SEEN], Y[SEEN], method)
    assert fit.criteria()["minus2loglik"] == pytest.approx(deviance, rel=1e-9)
    np.testing.assert_allclose(fit.summary()[["estimate", "sd"]][:2].T, [beta, np.sqrt(np.diag(covariance))])
    mean, errors = dense_kriging(joint, X, Y)
    np.testing.assert_allclose(fit.predict(table[~SEEN])[["estimate", "sd"]].T, [mean, np.sqrt(np.diag(errors))])
    np.testing.assert_allclose(
        fit.predict_mean(table[~SEEN], total=True).iloc[0, :2], [mean.sum(), errors.sum() ** 0.5]
    )
    mean, errors = dense_kriging(joint, X, np.where(table.index == 2, np.nan, Y))
    np.testing.assert_allclose(fit.leave_one_out().loc[2, ["estimate", "sd"]], [mean[0], errors[0, 0] ** 0.5])
    parts = fit.variance_partition()["proportion"]
    assert parts.sum() == pytest.approx(1)
    share = 0.4 * np.mean(table["x"][SEEN] == 7) / np.diag(joint)[SEEN].mean()
    assert parts["island_variance"] == pytest.approx(share * (1 - parts["fixed_effects"]))


def test_the_posterior_is_the_dense_normal_times_the_priors(engine):
    priors = {"Intercept": (1, 2), "depth": (0.5, 0.3), "partial_sill": "gamma(2, 1)", "autocorrelation": (0.3, 0.5)}
    model, gaps = build(priors=priors | {"island_variance": "exponential(2)"}), []
    centred = X[SEEN] - [0, X[SEEN, 1].mean()]
    for sill, rho, island in [(1.5, 0.8, 0.4), (0.7, -0.3, 1.1)]:
        values = {"partial_sill": sill, "autocorrelation": rho, "island_variance": island}
        marginal = areal_covariance(TABLE, values)[np.ix_(SEEN, SEEN)] + centred * [4, 0.09] @ centred.T
        expected = stats.multivariate_normal(centred @ [1, 0.5], marginal).logpdf(Y[SEEN])
        expected += stats.gamma(2).logpdf(sill) + stats.norm(0.3, 0.5).logpdf(rho) - 2 * island
        point = {"log_partial_sill": [np.log(sill)], "log_island_variance": [np.log(island)]}
        found = log_density(model, point | {"logit_autocorrelation": [2 * np.arctanh(rho)]}, engine)
        gaps.append(found - expected - np.log(sill * island * (1 - rho**2)))
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-9)


@pytest.mark.slow
def test_polygons_grids_and_edge_lists_give_one_fit():
    named = TABLE.assign(name=[f"a{row}" for row in TABLE.index])
    first, second = np.nonzero(np.triu(np.abs(np.linalg.inv(areal_covariance(TABLE, AREAL_TRUTH))) > 1e-9, 1))
    edges = pd.DataFrame({"a": named["name"].to_numpy()[first], "b": named["name"].to_numpy()[second]})
    models = [
        build(polygons(named).sample(frac=1, random_state=0), coords=None),
        build(named, graph=1.5),
        build(named, coords=None, graph=edges, area="name"),
        build(named, coords=None, graph=np.column_stack([first, second])),
    ]
    expected = build().fit("reml").predict(TABLE[~SEEN])["estimate"]
    for model in models:
        found = model.fit("reml").predict(polygons(named)[~SEEN])["estimate"]
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert "islands: 4" in repr(models[0])


def test_a_long_maps_eigenvalues_come_from_its_band():
    strip = pd.DataFrame(list(np.ndindex(80, 2)), columns=["x", "y"]).assign(depth=lambda t: t.index % 3, value=1.0)
    found = build(strip)._survey.areas
    links = found.graph.adjacency().toarray()
    np.testing.assert_allclose(
        found.eigenvalues, np.sort(np.linalg.eigvals(links / links.sum(axis=1)).real), atol=1e-12
    )


def test_islands_with_no_response_take_the_partial_sill():
    table = TABLE.assign(value=TABLE["value"].where(TABLE["x"] < 7))
    fit = build(table).fit("reml")
    summary, island = fit.summary(), table[-1:].assign(depth=0.0)
    assert list(summary.index[2:]) == ["partial_sill", "autocorrelation"]
    expected = summary.loc["partial_sill", "estimate"] + summary.loc["Intercept", "sd"] ** 2
    assert fit.predict(island)["sd"].item() ** 2 == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.stochastic
@pytest.mark.parametrize("kind", ["car", "sar"])
def test_known_values_are_recovered(kind):
    with quiet():
        fit = build(lattice(16, 1, kind=kind), kind).fit(seed=1, chains=2, draws=200, cores=1, progress=False)
    assert_recovers(fit.summary(), AREAL_TRUTH | {"Intercept": 2, "depth": 0.5})


@pytest.mark.parametrize(
    "options, message",
    [
        ({"neighbours": 5}, "'car' cannot be combined with neighbours="),
        ({"anisotropy": True}, "with anisotropy="),
        ({"censored": True}, "with censored="),
        ({"covariance": "exponential", "graph": "rook"}, "graph= and area= are for"),
        ({"graph": 0.5}, "No two areas are neighbours"),
        ({"graph": [(0, 99)]}, "unknown label.*area="),
        ({"fixed": {"autocorrelation": 1}}, "autocorrelation cannot be 1"),
        ({"nugget": 0.1}, "fixed={'nugget': 0.1}"),
        ({"table": pd.concat([TABLE, TABLE[:1]], ignore_index=True)}, "An area is repeated in rows 0, 40"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pse.InputError, match=message):
        build(**options)


def test_without_a_nugget_an_observed_area_is_its_own_prediction():
    for table in (TABLE, TABLE[SEEN]):
        found = build(table).fit("reml").predict(TABLE[SEEN])
        np.testing.assert_allclose(found[["estimate", "sd"]].T, [Y[SEEN], 0 * Y[SEEN]], atol=1e-7)


def test_an_area_outside_the_graph_is_refused():
    with pytest.raises(pse.InputError, match="not one of the fitted data's in row 0.*has no response"):
        build().fit("reml").predict(TABLE[:1].assign(x=0.5))


@pytest.mark.slow
def test_the_seals_match_spmodel(engine):
    """spmodel 0.11.1's predictions are not the kriging predictions at its own estimates. It whitens the covariances
    by Cholesky's factor and the residuals by the symmetric root, and doing the same gives its figures."""
    seals, theirs = geopandas.read_file(data_path("seal/areas.gpkg")), reference("field-data")
    theirs = theirs["spmodel 0.11.1, run on these data"]["seal_car"]
    at = [theirs["covariance"][name] for name in ("de", "range", "extra")]
    y, links = seals["log_trend"].to_numpy(), np.zeros((len(seals), len(seals)))
    links[tuple(seals.sindex.query(seals.geometry, predicate="intersects"))] = 1
    links, seen, ones = links - np.eye(len(y)), ~np.isnan(y), np.ones((len(y), 1))

    def joint(sill, rho, island):
        degrees = links.sum(axis=1)
        return np.linalg.inv((np.diag(degrees) - rho * links) / sill + np.diag(degrees == 0) / island)

    def fitted(values):
        return dense_fit(joint(*values)[np.ix_(seen, seen)], ones[seen], y[seen])

    fit = pse.SpatialLinear("log_trend ~ 1", seals, covariance="car").fit("reml", engine=engine)
    assert fit.criteria()["minus2loglik"] == pytest.approx(theirs["minus2loglik"], abs=0.01)
    best = minimize(lambda values: fitted(values)[0], at, method="Nelder-Mead", options={"xatol": 1e-7}).x
    np.testing.assert_allclose(
        fit.predict(seals[~seen])["estimate"], dense_kriging(joint(*best), ones, y)[0], rtol=1e-3
    )

    held = pse.SpatialLinear("log_trend ~ 1", seals, covariance="car", fixed=dict(zip(AREAL_TRUTH, at, strict=True)))
    held = held.fit("reml", engine=engine)
    assert held.criteria()["minus2loglik"] == pytest.approx(theirs["minus2loglik"], abs=1e-5)
    np.testing.assert_allclose(held.summary().iloc[0, :2], theirs["coefficients"]["(Intercept)"], atol=1e-6)
    sigma, mean = joint(*at), fitted(at)[1]
    sizes, axes = np.linalg.eigh(sigma[np.ix_(seen, seen)])
    weights = np.linalg.solve(np.linalg.cholesky(sigma[np.ix_(seen, seen)]), sigma[np.ix_(seen, ~seen)]).T
    mixed = mean + weights @ (axes / np.sqrt(sizes) @ axes.T) @ (y[seen] - mean)
    np.testing.assert_allclose(mixed[:5], theirs["first_missing"], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["car", "sar"])
def test_simulations_have_the_dense_covariance(kind):
    class Basis:
        """Gives one unit vector for the field's standard normals, and zeros for any others."""

        def __init__(self, row):
            self.values = [np.eye(len(TABLE))[:, [row]]]

        def standard_normal(self, shape):
            return self.values.pop() if self.values else np.zeros(shape)

        def normal(self, mean, sd):
            return sd

    model, values = build(covariance=kind), AREAL_TRUTH | {"Intercept": 0, "depth": 0}
    root = np.column_stack([model._draw_response(values, Basis(row)) for row in range(len(TABLE))])
    np.testing.assert_allclose(root @ root.T, areal_covariance(TABLE, AREAL_TRUTH, kind), atol=1e-10)
