"""The information of sequences and of choice sets, written out from their definitions."""

import itertools

import numpy as np
from scipy.special import expit, softmax

WEIGHTS = {"gaussian": np.ones_like, "poisson": np.exp, "binomial": lambda e: expit(e) * expit(-e)}


def covariance(kind, weights):
    times = np.array(kind.periods, float)
    lasting = kind.variance_ratio * kind.decay ** np.abs(times[:, None] - times)
    return lasting + np.diag(kind.period_ratio + 1 / (kind.size * weights))


def of_a_sequence(rows, kind, family="gaussian", theta=None):
    """XᵀV⁻¹X, averaged over the number of periods that are seen."""
    rows = np.array(rows, float)
    whole = covariance(kind, WEIGHTS[family](rows @ (0 * rows[0] if theta is None else theta)))
    stays = [*(1 - kind.dropout) ** np.arange(len(rows)), 0]
    return sum(
        (stays[k - 1] - stays[k]) * rows[:k].T @ np.linalg.solve(whole[:k, :k], rows[:k])
        for k in range(1, len(rows) + 1)
    )


def of_a_set(rows, theta, opt_out=False):
    rows = np.array([*rows, *[np.zeros(len(theta))] * opt_out], float)
    chances = softmax(rows @ theta)
    return rows.T @ (np.diag(chances) - np.outer(chances, chances)) @ rows


def wedge_rows(treated):
    """For C(period) + treated."""
    count = len(treated)
    return np.column_stack([np.ones(count), np.eye(count)[:, 1:], treated])


def crossover_rows(arms, levels):
    """For C(period) + arm + previous(arm)."""
    given = np.array([[arm == level for level in levels[1:]] for arm in arms], float)
    periods = wedge_rows(given[:, 0])[:, :-1]
    return np.column_stack([periods, given, np.vstack([0 * given[0], given[:-1]])])


def least_loss(matrices, n, loss):
    """Over every design of n runs on some points with these information matrices."""
    picks = np.array(list(itertools.combinations_with_replacement(range(len(matrices)), n)))
    return loss(np.asarray(matrices)[picks].mean(1)).min()


def d_loss(matrix):
    sign, size = np.linalg.slogdet(matrix)
    return np.where(sign > 0, -size, np.inf)
