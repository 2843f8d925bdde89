"""The recorded numbers of fits. See recording.py."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from frozen.recording import ADJUSTED, CONTROLS, TRIAL, attributes, check, fit_controls

import oslrjax as oj

F = oj.families
TIME, EVENT = CONTROLS["time"].to_numpy(), CONTROLS["event"].to_numpy()


@oj.family
def users_lomax(t, shape: oj.Positive, scale: oj.Positive):
    return shape * jnp.log1p(t / scale)


def describe(fit):
    return attributes(fit, "params cov loglik aic n events converged")


def fitted(family=F.weibull, **options):
    return describe(fit_controls(family, **options))


def predictions():
    fit = fit_controls()
    return {
        "survival": fit.predict("survival", [6, 24]),
        "median": fit.predict("quantile", 0.5),
        "restricted mean": fit.restricted_mean(24),
        "profile": attributes(fit.profile("shape"), "low high"),
        "sample": fit.sample(5, seed=1),
    }


def studies():
    fit = fit_controls(study=CONTROLS["centre"])
    spread = {"sd": fit.between_study_sd, "interval": fit.studies.confidence_interval()}
    return describe(fit) | spread


def propensity():
    balance = oj.balance("x + group", trial=TRIAL, controls=CONTROLS, weights="propensity")
    return fitted(sampling_weights=balance) | {"balance": balance.summary()}


def intervals():
    start = np.where(EVENT, np.floor(TIME / 3) * 3, TIME)
    return describe(oj.fit(F.weibull, start, upper=np.where(EVENT, start + 3, np.inf)))


def at_a_limit(family):
    """The controls have a rising hazard and no plateau. Only the curve is identified."""
    fit = fit_controls(family)
    return {"loglik": fit.loglik, "reason": fit.reason, "survival": fit.survival([6, 24])}


CATALOGUE = ["exponential", "weibull", "loglogistic", "lognormal", "gompertz", "gengamma"]
CASES = {name: partial(fitted, getattr(F, name)) for name in CATALOGUE} | {
    "spline": lambda: fitted(F.spline(2)),
    "piecewise": lambda: fitted(F.piecewise_exponential([6, 12])),
    "fixed shape": lambda: fitted(F.weibull.fix(shape=1.2)),
    "covariate": partial(fitted, **ADJUSTED),
    "formula": partial(fitted, covariates={"aft": "x + group", "shape": "x"}, data=CONTROLS),
    "entry": partial(fitted, entry=CONTROLS["late"]),
    "case weights": partial(fitted, weights=1 + CONTROLS["centre"] % 2),
    "sampling weights": partial(fitted, sampling_weights=CONTROLS["weight"]),
    "background hazard": partial(fitted, background_hazard=np.full(300, 0.004)),
    "studies": studies,
    "propensity": propensity,
    "intervals": intervals,
    "predictions": predictions,
    "selection": lambda: oj.select([F.exponential, F.weibull], TIME, EVENT).summary(),
    "a user's family at its limit": partial(at_a_limit, users_lomax),
    "a cure fraction": lambda: at_a_limit(F.mixture_cure(F.exponential)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_the_numbers_are_those_recorded(name):
    check("fits", name, CASES[name], tolerance=1e-5)
