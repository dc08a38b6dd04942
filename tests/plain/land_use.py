"""Simulated water quality at monitoring sites, for the two land-use programs."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import Delaunay

import pystaneco as pse
from pystaneco.engine.choose import open_quickest

USES = ["forest", "pasture", "urban"]
BASELINE = np.array([-3.0, -2.0, -0.8])
NOISE_VARIANCE = np.array([0.06, 0.09, 0.12])
TREND = np.array([[0.25, -0.2, 0.0], [0.0, 0.2, -0.3], [0.2, 0.0, 0.2]])
SEASON = np.array([[0.6, -0.3, 0.0], [0.0, 0.5, -0.5], [0.2, 0.0, -0.3], [0.0, -0.3, 0.2]])
B_VARIANCE = np.array([0.04, 0.04, 0.04])
TRUTH = {
    **{f"baseline[{use}]": value for use, value in zip(USES, BASELINE, strict=True)},
    **{f"nu[{use}]": value for use, value in zip(USES, NOISE_VARIANCE, strict=True)},
    **{f"b_variance[{j + 1}]": value for j, value in enumerate(B_VARIANCE)},
    **{f"trend_terms[{j + 1},{USES[k]}]": value for (j, k), value in np.ndenumerate(TREND)},
    **{f"season_terms[{j + 1},{USES[k]}]": value for (j, k), value in np.ndenumerate(SEASON)},
}


def bases(steps, per_year):
    """The trend's terms and the season's, as (step, term)."""
    t = np.arange(steps)
    trend = [np.sqrt(2) * np.cos(np.pi * j * (t + 0.5) / steps) / j for j in (1, 2, 3)]
    season = [wave(2 * np.pi * h * t / per_year) / h for wave in (np.cos, np.sin) for h in (1, 2)]
    return np.transpose(trend), np.transpose(season)


def catchments(count, rng):
    """Sites in the order of their x. Each catchment has a commonest land use, and many lack one of the others."""
    share = rng.dirichlet([1, 1, 1], count) + 0.6 * np.eye(3)[np.arange(count) % 3]
    share[share < 0.15] = 0
    sites = pd.DataFrame(100 * share / share.sum(axis=1, keepdims=True), columns=USES)
    return sites.assign(site=np.arange(count), x=np.sort(rng.uniform(0, 30, count)), y=rng.uniform(0, 20, count))


def samples(sites, weight, steps, per_year, rng, noise=None):
    """A series at each site, whose land uses have these weights (site, land use)."""
    trend, season = bases(steps, per_year)
    b0, b1, b2 = rng.normal([0, 1, 1], np.sqrt(B_VARIANCE), (len(sites), 3)).T[:, :, None]
    mean = (weight @ BASELINE)[:, None] + b0 + b1 * (weight @ (trend @ TREND).T) + b2 * (weight @ (season @ SEASON).T)
    value = mean + np.sqrt(weight @ NOISE_VARIANCE)[:, None] * (noise or rng.standard_normal)(mean.shape)
    table = sites.loc[sites.index.repeat(steps)].reset_index(drop=True)
    return table.assign(step=np.tile(np.arange(steps), len(sites)), nitrate=value.ravel(), mean=mean.ravel())


def stan_model(table, stan_file, per_year, **options):
    extra = {"share": "~ 0 + forest + pasture + urban", "steps_per_year": per_year}
    options = {"coords": ("x", "y"), "graph": "voronoi", "time": "step"} | options
    return pse.StanModel("nitrate ~ 1", table, stan_file, extra_data=extra, **options)


def edges_of(model):
    """The pairs of neighbours, counted from 0."""
    return np.column_stack([model.stan_data["edge_from"], model.stan_data["edge_to"]]) - 1


def stan_targets(model, points, **changes):
    """Stan's target at each set of parameters, with its Jacobian."""
    with open_quickest(model._program, model.stan_data | changes) as engine:
        return engine.densities(np.array([engine.unconstrain(point) for point in points]))


def stan_outputs(model, values, count=1, new=None):
    """All that the program computes at one set of parameters, `count` times over."""
    data = model.stan_data if new is None else model._inputs.predicting(new, True)
    with open_quickest(model._program, data) as engine:
        return engine.constrain(np.tile(engine.unconstrain(values), (count, 1)))


def adjacency(sites):
    """Sites are neighbours if they share a side of a Delaunay triangle."""
    adjacent = np.zeros((len(sites), len(sites)))
    for corners in Delaunay(sites[["x", "y"]]).simplices:
        adjacent[np.ix_(corners, corners)] = 1
    return adjacent - np.eye(len(sites))


def curve_parameters(rng, count):
    """Random values of the parameters that both programs have."""
    return {
        "baseline": rng.normal(-2, 0.4, 3),
        "trend_terms": rng.normal(0, 0.1, (3, 3)),
        "season_terms": rng.normal(0, 0.1, (4, 3)),
        "trend_variance": rng.uniform(0.1, 1),
        "season_variance": rng.uniform(0.1, 1),
        "b_variance": rng.uniform(0.2, 0.6, 3),
        "b1": rng.normal(1, 0.3, count),
        "b2": rng.normal(1, 0.3, count),
        "nu": rng.uniform(1, 1.5, 3),
    }


def curve_log_prior(values):
    """Their log prior, with the Jacobian of the variances' logs."""
    total = stats.norm.logpdf(values["baseline"], 0, 10).sum()
    for curve in ("trend", "season"):
        variance = values[f"{curve}_variance"]
        total += stats.norm.logpdf(values[f"{curve}_terms"], 0, np.sqrt(variance)).sum()
        total += stats.invgamma.logpdf(variance, 1.5, scale=0.05) + np.log(variance)
    variances = np.append(values["b_variance"], values["nu"])
    total += np.sum(stats.invgamma.logpdf(variances, 2, scale=0.1) + np.log(variances))
    return total + stats.norm.logpdf([values["b1"], values["b2"]], 1, np.sqrt(values["b_variance"][1:, None])).sum()
