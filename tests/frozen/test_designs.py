"""The recorded numbers of designs and their looks. See recording.py."""

from functools import partial

import pytest
from frozen.recording import ADJUSTED, CONTROLS, TRIAL, attributes, check, fit_controls

import oslrjax as oj

PLANNED = {"hazard_ratio": 0.6, "accrual": 12, "follow_up": 12}
SINGLE_STAGE = "n_trial follow_up power averaged_power events ceiling uncorrected_alpha method"
TWO_STAGE = """n_trial interim_time n_interim futility_bound efficacy_bound final_bound correlation
    power expected_n early_stop n_single_stage"""
SEQUENTIAL = """n_trial information times events alpha_spent efficacy_bounds futility_bounds
    efficacy_stops_with_effect power expected_n inflation"""
LOOK = "decision statistic efficacy_bound futility_bound information observed expected n"
REFERENCES = {
    "fit": fit_controls,
    "known": lambda: oj.families.weibull.at(shape=1.2, scale=12),
    "covariates": partial(fit_controls, **ADJUSTED),
    "studies": partial(fit_controls, study=CONTROLS["centre"]),
    "median": lambda: oj.published_summary(median=9, n=200),
}


def cut_at(months):
    return TRIAL["time"].clip(upper=months), TRIAL["event"] & (TRIAL["time"] <= months)


def single_stage(function, kind, **options):
    return attributes(function(REFERENCES[kind](), **PLANNED | options), SINGLE_STAGE)


def final_figures(look):
    figures = attributes(look, LOOK + " pvalue hazard_ratio")
    return figures | {"interval": look.confidence_interval()}


def two_stage(**options):
    fit = fit_controls()
    design = oj.two_stage(fit, **PLANNED | options)
    interim = design.interim(fit, *cut_at(2))
    final = design.final(fit, *cut_at(24), interim=interim)
    looks = {"interim": attributes(interim, LOOK), "final": final_figures(final)}
    return attributes(design, TWO_STAGE) | looks


def sequential(**options):
    fit = fit_controls()
    design = oj.sequential(fit, **PLANNED | options)
    first = design.look(fit, *cut_at(3))
    last = design.look(fit, *cut_at(24), after=first, final=True)
    looks = {"first": attributes(first, LOOK), "last": final_figures(last)}
    return attributes(design, SEQUENTIAL) | looks | {"conditional": first.conditional_power(0.7)}


size = partial(single_stage, oj.sample_size)
CASES = {
    "size": partial(size, "fit"),
    "size, the paper's test": partial(size, "fit", method="asymptotic", alternative="less"),
    "size, cox": partial(size, "fit", method="cox"),
    "size, conditional": partial(size, "fit", conditional=True, method="signed_root"),
    "size, a known curve": partial(size, "known", w="uncorrelated", dropout=0.01),
    "size, controls to come": partial(size, "known", n_control=200, method="asymptotic"),
    "size, covariates": partial(size, "covariates", data=TRIAL),
    "size, studies": partial(size, "studies", hazard_ratio=0.3),
    "size, a median": partial(size, "median", hazard_ratio=0.5),
    "power, a delayed effect": partial(
        single_stage, oj.power, "fit", n_trial=90, hazard_ratio=[(0, 1), (3, 0.5)], null_ratio=1.1
    ),
    "two stages": partial(two_stage, hazard_ratio=0.68, binding=False, efficacy_alpha=0.001),
    "sequential": partial(sequential, hazard_ratio=0.68, looks=3, futility=True),
    "sequential, cox": partial(sequential, hazard_ratio=0.68, looks=2, method="cox"),
    "simulated": lambda: oj.sample_size(fit_controls(), **PLANNED).simulate(runs=64, seed=1),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_the_numbers_are_those_recorded(name):
    check("designs", name, CASES[name], tolerance=1e-4)
