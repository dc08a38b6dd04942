"""The problems in PyMC. Discrete latents are summed out, as NUTS needs; random effects are non-centred."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor.slinalg import solve_triangular
from scipy.special import gammaln

Inputs = dict[str, Any]


def _split(arguments: Any) -> Any:
    return np.moveaxis(arguments, -1, 0)


def _coefficients(d: Inputs) -> tuple[Any, Any]:
    """The count coefficients (part, term), and the logit of a structural zero (row, response)."""
    beta = pm.Normal("beta", d["prior_count_mean"], d["prior_count_sd"])
    gamma = pm.Normal("gamma", d["prior_zero_mean"], d["prior_zero_sd"])
    pm.Deterministic("count_coefficient", beta @ d["count_to_user"].T)
    pm.Deterministic("zero_coefficient", gamma @ d["zero_to_user"].T)
    return beta, d["U"] @ gamma.T


def _smooth_log_rate(d: Inputs, beta: Any) -> Any:
    scale = pm.Gamma("smooth_sd", *_split(d["prior_smooth_sd"]))
    weights = pm.Normal("weights", shape=(len(d["prior_count_mean"]), d["Z"].shape[1]))
    return d["log_exposure"][:, None] + d["X"] @ beta.T + d["Z"] @ (weights * scale[:, d["smooth_of"]]).T


def _poisson(count: Any, log_rate: Any) -> Any:
    return count * log_rate - pt.exp(log_rate) - gammaln(count + 1)


def _zero_inflated(count: Any, log_rate: Any, logit: Any) -> Any:
    structural = pm.math.sigmoid(logit)
    zero = pt.log(structural + (1 - structural) * pt.exp(-pt.exp(log_rate)))
    return pt.switch(count == 0, zero, pt.log1p(-structural) + _poisson(count, log_rate))


def _observe_shared(y: Any, log_rate: Any, logit: Any) -> None:
    """One term for each row and possible shared count, and no padding."""
    terms = y.min(axis=1) + 1
    row = np.repeat(np.arange(len(y)), terms)
    shared = np.concatenate([np.arange(count) for count in terms])
    own = _zero_inflated(y[row] - shared[:, None], log_rate[row, :2], logit[row]).sum(axis=1)
    mass = pt.exp(own + _poisson(shared, log_rate[row, 2]) + 300)  # the shift guards against underflow
    pm.Potential("y", pt.log(pt.zeros(len(y))[row].inc(mass)).sum())


def lognormal_counts(d: Inputs) -> None:
    beta, logit = _coefficients(d)
    sd = pt.sqrt(pm.Gamma("variance", *_split(d["prior_variance"])))
    rho = pm.Uniform("rho", -1, 1)
    pm.Deterministic("correlation", np.eye(2) + (1 - np.eye(2)) * rho)
    z = pm.Normal("z", shape=(2, len(d["y"])))
    noise = pt.stack([z[0], rho * z[0] + pt.sqrt(1 - rho**2) * z[1]], axis=1) * sd
    pm.Potential("y", _zero_inflated(d["y"], _smooth_log_rate(d, beta) + noise, logit).sum())


def shared_counts(d: Inputs) -> None:
    beta, logit = _coefficients(d)
    _observe_shared(d["y"], _smooth_log_rate(d, beta), logit)


def space_time_counts(d: Inputs) -> None:
    beta, logit = _coefficients(d)
    rows, (parts, terms) = len(d["y"]), d["prior_count_mean"].shape
    varying = (d["basis"][:, :, None] * d["X"][:, None]).reshape(rows, -1)
    weights = pm.Normal("weights", shape=(parts, d["basis"].shape[1], terms)) * d["prior_surface_sd"][:, None]
    sd = pt.sqrt(pm.Gamma("variance", *_split(d["prior_variance"])))
    zero_sd = pt.sqrt(pm.Gamma("zero_variance", *_split(d["prior_zero_variance"])))
    log_rate = d["X"] @ beta.T + varying @ weights.reshape((parts, -1)).T
    log_rate += sd.T[d["regime"]] * pm.Normal("z", shape=(rows, parts))
    _observe_shared(d["y"], log_rate, logit + zero_sd * pm.Normal("zero_z", shape=(rows, 2)))


def condition_index(d: Inputs) -> None:
    beta = pm.Normal("beta", d["prior_beta_mean"], d["prior_beta_sd"])
    sill = pm.LogNormal("sill", *d["prior_sill"])
    reach = pm.LogNormal("effective_range", *d["prior_effective_range"])
    intercept = pm.Normal("intercept", *_split(d["prior_intercept"]))
    loading = pm.Deterministic("loading", pt.join(0, [1.0], pm.Normal("slope", *_split(d["prior_loading"]))))
    ordinal = pm.LogNormal("ordinal_variance", *_split(d["prior_variance"][:-1]))
    continuous = pm.Gamma("continuous_variance", *d["prior_variance"][-1], shape=1)
    sd = pm.Deterministic("noise_sd", pt.sqrt(pt.join(0, [1.0], ordinal, continuous)))
    gaps = pm.LogNormal("gap", *d["prior_gap"], shape=int(d["classes"].max()) - 1)
    threshold = pm.Deterministic("threshold", pt.join(0, [0.0], gaps.cumsum()))
    root = pt.linalg.cholesky(pt.exp(-3 * d["distance"] / reach))
    condition = d["X"] @ beta + pt.sqrt(sill) * (root @ pm.Normal("z", shape=len(d["X"])))
    mean = intercept + loading * condition[:, None]
    pm.Normal("continuous", mean[:, -1], sd[-1], observed=d["continuous"])
    edges = pt.join(0, [-1e3], threshold, [1e3])
    low, high = ((edges[d["classes"] + end] - mean[:, :-1]) / sd[:-1] for end in (0, 1))
    upper = pm.math.invprobit(pt.minimum(high, -low))  # reflected into the lower tail, where nothing cancels
    pm.Potential("classes", pt.log(upper - pm.math.invprobit(pt.minimum(low, -high))).sum())


def _recorded_above(mu: Any, cut: Any) -> Any:
    """P(z_P > 0, z_O > cut), a bivariate normal chance, by Plackett's integral."""
    node, weight = np.polynomial.legendre.leggauss(10)
    angle, k = (1 + node) * np.pi / 8, (mu - cut) / np.sqrt(2)
    exponent = ((mu * k)[:, None] * np.sin(angle) - (mu**2 + k**2)[:, None] / 2) / np.cos(angle) ** 2
    return pm.math.invprobit(mu) * pm.math.invprobit(k) + pt.exp(exponent) @ (weight / 16)


def abundance(d: Inputs) -> None:
    beta = pm.Normal("standard_beta", d["prior_beta_mean"], d["prior_beta_sd"])
    pm.Deterministic("beta", d["to_user"] @ beta)
    cut = pm.Deterministic("cut", pm.Exponential("gap", d["prior_gap_rate"], shape=2, initval=[1, 1]).cumsum())
    variance = pm.Exponential("spatial_variance", d["prior_variance_rate"], initval=0.3)
    field = pm.ZeroSumNormal("field", sigma=1e3, shape=int(d["N"]))  # all but flat
    pm.Potential("icar", -0.5 * pt.sum((field[d["first"]] - field[d["second"]]) ** 2))
    mu = d["X"] @ beta + pt.sqrt(variance) * field[d["node"]]
    for level, counts in enumerate(d["counts"].T):
        at, edges = np.flatnonzero(counts), [None, 0.0, cut[0], cut[1], None]
        low, high = (0 if c is None else d["available"][at] * _recorded_above(mu[at], c) for c in edges[level:][:2])
        pm.Potential(f"class_{level}", counts[at] @ pt.log((low if level else 1) - high))


def _ranges(d: Inputs) -> tuple[Any, Any]:
    """Cholesky factors of the correlations of the process noise and of the first field."""
    process, initial = (pm.LogNormal(name, *d[f"prior_{name}"]) for name in ("process_range", "initial_range"))
    return pt.linalg.cholesky(pt.exp(-d["distance"] / process)), pt.linalg.cholesky(pt.exp(-d["distance"] / initial))


def _normal_rows(rows: Any, root: Any) -> Any:
    return -0.5 * pt.sum(solve_triangular(root, rows.T, lower=True) ** 2) - rows.shape[0] * pt.log(pt.diag(root)).sum()


def _observe_sampled_field(d: Inputs, transport: Any, noise: Any, process: Any) -> None:
    """The field at every node and time is a parameter, centred since the data pin it down."""
    process_root, initial_root = _ranges(d)
    field = pm.Flat("field", initval=np.nan_to_num(d["y"]), shape=d["y"].shape)
    shocks = field[1:] @ d["mass"] - field[:-1] @ (d["mass"] - d["dt"] * transport).T
    pm.Potential("first", _normal_rows(field[:1] - d["initial_mean"], d["initial_sd"] * initial_root))
    pm.Potential("later", _normal_rows(shocks, pt.sqrt(process) * process_root))
    seen = ~np.isnan(d["y"])
    pm.Normal("y", field[seen], pt.sqrt(noise), observed=d["y"][seen])


def _observe_filtered_field(d: Inputs, transport: Any, noise: Any, process: Any) -> None:
    """A Kalman filter integrates the field out. Equally many nodes are observed at every time."""
    process_root, initial_root = _ranges(d)
    solve = np.linalg.inv(d["mass"])
    step, shock = np.eye(len(solve)) - d["dt"] * solve @ transport, solve @ process_root
    where = np.array([np.flatnonzero(~np.isnan(frame)) for frame in d["y"]])

    def update(y: Any, at: Any, mean: Any, covariance: Any, step: Any, added: Any, noise: Any) -> tuple[Any, ...]:
        root = pt.linalg.cholesky(covariance[at][:, at] + noise * np.eye(where.shape[1]))
        gain = solve_triangular(root, covariance[at], lower=True)
        surprise = solve_triangular(root, y - mean[at], lower=True)
        density = -0.5 * surprise @ surprise - pt.log(pt.diag(root)).sum()
        return step @ (mean + surprise @ gain), step @ (covariance - gain.T @ gain) @ step.T + added, density

    start = pt.full(len(solve), d["initial_mean"]), d["initial_sd"] ** 2 * initial_root @ initial_root.T
    frames = [pt.as_tensor(np.take_along_axis(d["y"], where, axis=1)), pt.as_tensor(where)]
    outputs = pytensor.scan(
        update, frames, [*start, None], [step, process * shock @ shock.T, noise], return_updates=False
    )
    pm.Potential("y", outputs[2].sum())


def advection_on_a_line(d: Inputs) -> None:
    average = pm.Normal("advection", *_split(d["prior_advection"]))
    advection = average + d["variation_root"] @ pm.Normal("z", shape=len(d["mass"]))
    diffusion = pm.HalfNormal("diffusion", d["prior_diffusion"][:, 0], initval=[0.05])
    transport = pt.tensordot(advection, d["unit_advection"], 1) + diffusion[0] * d["unit_diffusion"][0]
    names = ("observation_variance", "process_variance")
    _observe_sampled_field(d, transport, *(pm.InverseGamma(name, *d[f"prior_{name}"], initval=0.3) for name in names))


def advection_on_a_plane(d: Inputs) -> None:
    advection = pm.Normal("advection", *_split(d["prior_advection"]))
    diffusion = pm.LogNormal("diffusion", *_split(d["prior_diffusion"]), initval=[0.005, 0.005])
    transport = pt.tensordot(advection, d["unit_advection"], 1) + pt.tensordot(diffusion, d["unit_diffusion"], 1)
    names = ("observation_variance", "process_variance")
    _observe_filtered_field(
        d, transport, *(pm.Exponential(name, d[f"prior_{name}"][0], initval=0.01) for name in names)
    )
