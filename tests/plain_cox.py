"""The cox test for many simulated trials at once, in NumPy alone, for times without ties."""

import numpy as np
from scipy.special import expit


def cox_z(controls, trial, null_ratio=1.0):
    """Z and V for each run. A cohort is (time, event), each of shape (runs, patients)."""
    time, event = (np.hstack(pair) for pair in zip(controls, trial, strict=True))
    order = np.argsort(time, axis=1)
    in_trial = order >= controls[0].shape[1]
    y0, y1 = (np.cumsum(x[:, ::-1], axis=1)[:, ::-1] for x in (~in_trial, in_trial))
    counted = np.take_along_axis(event, order, axis=1) & (y0 > 0) & (y1 > 0)
    log_odds = np.log(null_ratio * np.maximum(y1, 1) / np.maximum(y0, 1))
    observed, gap = (counted & in_trial).sum(1), np.zeros(len(time))
    for _ in range(12):
        p = counted * expit(log_odds + gap[:, None])
        gap += np.clip((observed - p.sum(1)) / ((p * (1 - p)).sum(1) + 1e-12), -1, 1)
    p = counted * expit(log_odds)
    q = counted - p
    loglik = gap * observed - np.log1p(p * np.expm1(gap)[:, None]).sum(1)
    total = y0 + null_ratio * y1
    a0, a1 = (np.cumsum(x, axis=1) - x for x in (p / total, null_ratio * q / total))
    v, k3 = (p * q).sum(1) + 1e-12, (p * q * (q - p + 3 * (p * a0 - q * a1))).sum(1)
    return np.sign(gap) * np.sqrt(2 * loglik.clip(min=0)) + k3 / (6 * v**1.5), v


def seen_at(calendar, entry, death):
    followed = (calendar - entry).clip(min=0)
    return np.minimum(death, followed), death <= followed
