"""Real cohorts that lifelines ships, so that tests on real data need no reference material."""

import functools

import numpy as np
from lifelines import datasets

import oslrjax as oj


@functools.cache
def lung_tables():
    """The NCCTG lung cancer study: men as controls, women as the trial."""
    table = datasets.load_lung()
    return table[table["sex"] == 1], table[table["sex"] == 2]


def lung():
    return [(own["time"].to_numpy(float), own["status"].to_numpy()) for own in lung_tables()]


@functools.cache
def lung_fit(name="weibull"):
    return oj.fit(getattr(oj.families, name), *lung()[0])


def weibull_cumulative(t, log_params):
    shape, scale = np.exp(log_params[:2])
    return (t / scale) ** shape


def weibull_log_hazard(t, log_params):
    return log_params[0] + np.log(weibull_cumulative(t, log_params) / t)


def log_params(fit):
    """A fit's log estimates and their covariance, from its public fields."""
    values = np.array(list(fit.params.values()))
    return np.log(values), fit.cov / np.outer(values, values)


def differences(function, at, step=1e-5):
    """Central differences, with the parameters along the last axis."""
    moves = step * np.eye(len(at))
    return np.stack([function(at + m) - function(at - m) for m in moves], axis=-1) / (2 * step)
