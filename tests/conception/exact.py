"""Closed forms for a constant fecundability, which follow from counting the fetal losses."""

import itertools

import numpy as np
from scipy import stats


def susceptible(t, rho, theta, c):
    """Q at `t` years: the sum over n losses of theta^n times the chance of n conceptions in the time left."""
    n = np.arange(200)[:, None]
    return np.sum(theta**n * stats.poisson.pmf(n, rho * np.maximum(t - n * c, 0)) * (t >= n * c), axis=0)


def conceived(t, rho, theta, c, order=1):
    """The chance of `order` conceptions that end in a live birth, with `t` years for them and for the losses."""
    n = np.arange(200)[:, None]
    return np.sum(stats.nbinom.pmf(n, order, 1 - theta) * stats.gamma.cdf(rho * (t - n * c), n + order), axis=0)


def attainment(t, rho, theta, c, gestation, postpartum, top):
    """The chance of at least each parity from 0 to `top`, along a last axis."""
    t = np.atleast_1d(t)
    orders = (conceived(t - j * gestation - (j - 1) * postpartum, rho, theta, c, j) for j in range(1, top + 1))
    return np.stack([np.ones_like(t), *orders], axis=-1)


def attainment_by_parity(t, rho, thetas, cs, gestations, postpartums):
    """The chance of as many births as the lists by parity are long, within `t` years."""
    losses = np.array(list(itertools.product(range(22), repeat=len(thetas))))
    chances = np.prod((1 - np.array(thetas)) * np.array(thetas) ** losses, axis=1)
    left = t - losses @ cs - sum(gestations) - sum(postpartums[:-1])
    return chances @ stats.gamma.cdf(rho * left, losses.sum(1) + len(thetas))
