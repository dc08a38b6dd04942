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
