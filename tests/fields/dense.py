"""Slow, obvious versions of what the filters compute: one joint normal over all times."""

import numpy as np


def joint_states(propagator, process_covariance, initial_mean, initial_covariance, count):
    """The mean and covariance of all states end to end, as a linear map of their independent shocks."""
    size = len(propagator)
    response = np.zeros((count, size, count, size))
    for late in range(count):
        for early in range(late + 1):
            response[late, :, early] = np.linalg.matrix_power(propagator, late - early)
    response = response.reshape(count * size, -1)
    shocks = np.kron(np.eye(count), process_covariance)
    shocks[:size, :size] = initial_covariance
    return response[:, :size] @ initial_mean, response @ shocks @ response.T


def condition(mean, covariance, seen, values, noise_variance):
    """The mean and covariance of a normal vector, given noisy values of its elements `seen`."""
    gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)] + noise_variance * np.eye(len(seen)))
    return mean + gain @ (values - mean[seen]), covariance - gain @ covariance[seen]


def exact_log_density(rows, noise_variance, errors):
    """Of errors ~ N(0, rows rows' + noise_variance I), through a root, which keeps the smallest variances."""
    root = np.linalg.qr(np.vstack([rows.T, np.sqrt(noise_variance) * np.eye(len(rows))]), mode="r")
    white = np.linalg.solve(root.T, errors)
    return -np.log(np.abs(np.diag(root))).sum() - white @ white / 2 - len(rows) * np.log(2 * np.pi) / 2


def assert_distributed(draws, mean, covariance):
    """Whitened draws have mean zero and variance one."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (np.array(draws) - mean).T)
    assert abs(white.mean()) < 4 / np.sqrt(white.size)
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)
