"""What the tests of the two dynamic programs share: a vector autoregression, and one dense normal over all rows."""

import numpy as np
from scipy import stats

from pystaneco.engine.base import Options
from tests.fields.dense import condition, joint_states

VARIANCE_PRIOR = stats.invgamma(2, scale=1 / 9.99)


def simulate_states(propagator, covariance, first_variance, count, rng):
    """The states at the times 1 to `count`, from one at time 0."""
    states = [rng.normal(0, np.sqrt(first_variance), len(propagator))]
    for _ in range(count):
        states.append(rng.multivariate_normal(propagator @ states[-1], covariance))
    return np.array(states[1:])


def state_part(loading, time, propagator, covariance, first_variance):
    """The covariance between rows of each one's loading times the state at its time, which counts from 1."""
    size, count = len(propagator), time.max() + 1
    states = joint_states(propagator, covariance, np.zeros(size), first_variance * np.eye(size), count)[1]
    design = (np.eye(count)[time][:, :, None] * loading[:, None]).reshape(len(time), -1)
    return design @ states @ design.T


def variances_prior(*variances):
    """With the Jacobian of their logarithms."""
    values = np.hstack(variances)
    return np.sum(VARIANCE_PRIOR.logpdf(values) + np.log(values))


def covariance_prior(covariance):
    """Its inverse is Wishart((nu S)^-1, nu) with nu = 20 and S = 5 I. With the Jacobian of Stan's `cov_matrix`."""
    size = len(covariance)
    jacobian = (size + 1 - np.arange(size)) @ np.log(np.diag(np.linalg.cholesky(covariance)))
    return stats.invwishart(20, 100 * np.eye(size)).logpdf(covariance) + jacobian


def some_covariance(size, rng):
    return stats.invwishart(20, 100 * np.eye(size)).rvs(random_state=rng).reshape(size, size)


def densities(model, points, **data):
    """Stan's log density, with its Jacobian, at each of some values of the parameters."""
    with model._open(Options(engine="embedded"), **data) as stan:
        return stan.densities(np.array([stan.unconstrain(values) for values in points]))


def outputs_at(model, values, names, new, draws=1):
    """Some outputs, repeated at one value of the parameters, with `new` as the new rows."""
    with model._open(Options(engine="embedded"), **model._inputs.predicting(new, True)) as stan:
        return stan.constrain(np.tile(stan.unconstrain(values), (draws, 1)), names=names)


def dense_outputs(y, mean, covariance, noise, count):
    """For the first `count` rows, each one's log density given the others; for the rest, the field given those."""
    precision = np.linalg.inv(covariance[:count, :count] + noise * np.eye(count))
    error = precision @ (y - mean)[:count] / np.diag(precision)
    centre, spread = condition(mean, covariance, np.arange(count), y[:count], noise)
    return stats.norm.logpdf(error, 0, np.diag(precision) ** -0.5), centre[count:], np.diag(spread)[count:]


def assert_standard(draws, mean, variance):
    """Each column of independent normal draws has this mean and variance."""
    scores = (draws - mean) / np.sqrt(variance)
    assert np.abs(scores.mean(axis=0)).max() < 5.5 / np.sqrt(len(draws))
    assert np.abs(np.mean(scores**2, axis=0) - 1).max() < 6.5 * np.sqrt(2 / len(draws))


def matrix_labels(name, matrix):
    return {f"{name}[{i + 1},{j + 1}]": value for (i, j), value in np.ndenumerate(matrix)}
