"""From the controls to a fit: which families, with which covariates, from which columns."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._catalogue import parse_family, standard
from .._fitting import Fit, Selection, fit, select
from .._imputation import Imputations, impute, pool_fits
from .._io import (
    FileCohort,
    expand_home,
    quote,
    read_interval_censored,
    read_patients,
    read_table,
)
from .._models import Family, check_family, reference_of
from .._references import load, published
from .._report import collect_warnings, has_competing_events
from .._util import (
    Confirm,
    InputError,
    Note,
    check_count,
    option,
    refuse_options,
    suppress_warnings,
    warn,
)
from .options import ReadingOptions, check_criterion
from .reading import (
    keep_gaps,
    list_needed_columns,
    read_labels,
    read_numbers,
    read_planned_patients,
)

Families = Family | str | Iterable[Family | str]
Covariates = str | Iterable[str] | Mapping[str, str]

NOTHING_IMPUTED = Note(
    "nothing_imputed", "No covariate has a missing value, so nothing was imputed."
)
_DEFAULT_IMPUTATIONS = 20
# A formula with what it acts on, as in "aft=age". A comparison such as "sex==1" is none.
_TARGETED_FORMULA = re.compile(r"\s*(\w+)\s*=(?!=)(.*)", re.DOTALL)


def list_families(families: Families) -> list[Family]:
    """Return each family once, from families and built-in names. "auto" is the standard list."""
    is_several = isinstance(families, Iterable) and not isinstance(families, str)
    entries: Iterable[Any] = families if is_several else [families]  # type: ignore[assignment]
    listed: list[Family] = []
    for entry in entries:
        if not isinstance(entry, str):
            listed.append(check_family(entry))
        elif entry.strip().lower() == "auto":
            listed += standard
        else:
            listed.append(parse_family(entry))
    if not listed:
        raise InputError(
            f"{option('family')} is an empty list. Give a family, or leave it out.", option="family"
        )
    return list(dict.fromkeys(listed))


def parse_covariates(covariates: Covariates | None) -> dict[str, str]:
    """Return formulas by what they act on. "age + sex" is short for "ph=age + sex"."""
    if isinstance(covariates, Mapping):
        return dict(covariates)
    formulas: dict[str, str] = {}
    for text in [covariates] if isinstance(covariates, str) else covariates or ():
        match = _TARGETED_FORMULA.fullmatch(text)
        target, formula = match.groups() if match else ("ph", text)
        if target in formulas:
            raise InputError(
                f"{option('covariates')} is given twice for {target}. Join the terms with +, as "
                f"in '{formulas[target]} + {formula.strip()}'.",
                option="covariates",
            )
        formulas[target] = formula.strip()
    return formulas


def join_formulas(formulas: Iterable[str]) -> str:
    return " + ".join(formula.strip().removeprefix("~") for formula in formulas)


def fit_cohort(
    controls: FileCohort,
    *,
    families: list[Family] | None,
    criterion: str | None,
    covariates: Mapping[str, str],
    strata: str | None = None,
    **options: Any,
) -> Fit | Selection:
    """Fit one family, or rank several: by default the standard ones. It converges or raises.

    If any control had a competing event, each cause is fitted. The `options` are further arguments
    of `oj.fit`.
    """
    ranking = check_criterion(criterion, families)
    options["entry"] = controls.entry
    if covariates:
        options |= {"covariates": covariates, "data": controls.data}
    if strata is not None:
        options |= {"strata": controls.find_column(strata, "strata"), "data": controls.data}
    if has_competing_events(controls):
        options["competing"] = controls.competing
    if families is None or len(families) > 1:
        candidates = families or standard
        return select(candidates, controls.time, controls.event, criterion=ranking, **options)
    fitted = fit(families[0], controls.time, controls.event, **options)
    reference_of(fitted)  # refuses a fit that did not converge
    return fitted


def impute_covariates(
    formulas: Iterable[str],
    *,
    controls: FileCohort | None,
    trial: FileCohort | None,
    strata: str | None,
    study: str | None,
    imputations: int | None,
    seed: int,
    confirm: Confirm,
) -> Imputations:
    """Call `oj.impute` with every term of the analysis. `strata` and `study` name columns."""
    terms = list(formulas)
    if controls is not None and strata is not None:
        terms.append(f"factor(`{controls.find_column(strata, 'strata')}`)")
    if controls is not None and study is not None:
        study = controls.find_column(study, "study")
    if not terms:
        naming = option("covariates") + ("" if trial is None else f" or {option('balance')}")
        raise InputError(
            f"{option('missing', 'impute')} is for covariates. Name some with {naming}.",
            option="missing",
        )
    n_sets = _DEFAULT_IMPUTATIONS if imputations is None else imputations
    return impute(
        join_formulas(terms),
        controls=controls,
        trial=trial,
        study=study,
        m=check_count("imputations", n_sets, 2),
        seed=seed,
        confirm=confirm,
    )


def fit_file(
    path: Path,
    reading: ReadingOptions,
    *,
    families: list[Family] | None,
    criterion: str | None = None,
    covariates: Covariates | None = None,
    side: str | None = None,
    strata: str | None = None,
    upper: str | None = None,
    weights: str | None = None,
    sampling_weights: str | None = None,
    study: str | None = None,
    background_hazard: str | None = None,
    imputations: int | None = None,
    impute_from: str | None = None,
    seed: int | None = None,
) -> tuple[FileCohort, Fit | Selection]:
    """Read the controls' file and fit them.

    The arguments from `strata` to `background_hazard` are those of `oj.fit`, but name columns of
    the file. `side` is the prefix of any reading options that apply to this file alone.

    With missing="impute" the fit is pooled over completed sets, and so has no control rows. The
    last three arguments are then as in `oj.analyze`.
    """
    formulas = parse_covariates(covariates)
    terms = [*formulas.values(), impute_from] if impute_from else list(formulas.values())
    columns = {
        "strata": strata,
        "weights": weights,
        "sampling_weights": sampling_weights,
        "study": study,
        "background_hazard": background_hazard,
    }
    arguments = reading.for_file(side)
    is_imputing = arguments.get("missing") == "impute"
    imputing = option("missing", "impute")
    if is_imputing:
        # The model from which values are drawn takes each row for one patient's exact follow-up.
        reason = f"does not go with {imputing}"
        refuse_options(reason, upper=upper, weights=weights, background_hazard=background_hazard)
    else:
        reason = f"needs {imputing}"
        refuse_options(reason, imputations=imputations, impute_from=impute_from, seed=seed)
    arguments = keep_gaps(arguments) | {"needed": list_needed_columns(terms, *columns.values())}
    controls, upper_limits = _read_controls(path, upper, arguments)
    controls = controls.with_notes([*_note_columns({"upper": upper, **columns}), *controls.notes])

    def fit_patients(cohort: FileCohort) -> Fit | Selection:
        background = read_numbers(cohort, background_hazard, "background_hazard")
        return fit_cohort(
            cohort,
            families=families,
            criterion=criterion,
            covariates=formulas,
            strata=strata,
            upper=upper_limits,
            weights=read_numbers(cohort, weights, "weights"),
            sampling_weights=read_numbers(cohort, sampling_weights, "sampling_weights"),
            study=read_labels(cohort, study, "study"),
            # A hazard is per unit of time, so it is converted the other way.
            background_hazard=None if background is None else background / cohort.unit_factor,
            confirm=reading.confirm,
        )

    if not is_imputing:
        return controls, fit_patients(controls)
    sets = impute_covariates(
        terms,
        controls=controls,
        trial=None,
        strata=strata,
        study=study,
        imputations=imputations,
        seed=seed or 0,
        confirm=reading.confirm,
    )
    return _fit_imputed(controls, sets, fit_patients)


def _read_controls(
    path: Path, upper: str | None, arguments: Mapping[str, Any]
) -> tuple[FileCohort, np.ndarray | None]:
    """Return the controls, and for interval censoring the limits in the column `upper`."""
    if upper is None:
        return read_patients(path, **arguments), None
    reason = f"does not go with {option('upper')}, where 0 has a meaning"
    refuse_options(reason, zero_time=arguments.get("zero_time"))
    return read_interval_censored(path, upper, **arguments)


def _fit_imputed(
    controls: FileCohort, sets: Imputations, fit_patients: Callable[[FileCohort], Fit | Selection]
) -> tuple[FileCohort, Fit | Selection]:
    """Return the controls with notes on what was imputed, and the pool of their sets' fits."""
    counts = {name: by_cohort["controls"] for name, by_cohort in sets.missing.items()}
    imputed = ", ".join(f"{count:,} of {quote(name)}" for name, count in counts.items() if count)
    if not imputed:
        return controls.with_notes([*controls.notes, NOTHING_IMPUTED]), fit_patients(controls)
    text = f"Missing values were imputed {len(sets)} times with seed {sets.seed}: {imputed}."
    notes = [Note("imputed", text, missing=counts), *sets.notes]

    # The pooled fit has the sets' notes, each once.
    with suppress_warnings():
        results = [fit_patients(controls.with_data(completed)) for completed, _ in sets]
        fits = [result for result in results if isinstance(result, Fit)]
        if selections := [result for result in results if isinstance(result, Selection)]:
            fits = _choose_common_family(selections)
            criterion = selections[0].criterion.upper()
            text = f"Over the sets, {fits[0].family.name} had the lowest mean {criterion}."
            notes.append(Note("family_chosen", text, family=fits[0].family.name))
        pooled = pool_fits(fits)
    for warning in collect_warnings(pooled):
        warn(warning)
    return controls.with_notes([*controls.notes, *notes]), pooled


def _choose_common_family(selections: Sequence[Selection]) -> list[Fit]:
    """Return the sets' fits of the family with the lowest mean criterion. It must fit all."""
    by_family: dict[str, list[Fit]] = {}
    for selection in selections:
        for fitted in selection.fits:
            by_family.setdefault(fitted.family.name, []).append(fitted)
    complete = [fits for fits in by_family.values() if len(fits) == len(selections)]
    if not complete:
        raise InputError("No one family could be fitted to every completed set. Use fewer terms.")
    criterion = selections[0].criterion
    return min(complete, key=lambda fits: sum(getattr(fitted, criterion) for fitted in fits))


def _note_columns(columns: Mapping[str, str | None]) -> list[Note]:
    notes = []
    for role, column in columns.items():
        if column is not None:
            text = f"{role.replace('_', ' ').capitalize()} from {quote(column)}."
            notes.append(Note("column_used", text, role=role, column=column))
    return notes


def choose_custom_family(path: Path, families: list[Family] | None) -> Family | None:
    """A stored reference holds no code, so a family can only be the custom one that was fitted."""
    if families is not None and len(families) > 1:
        raise InputError(
            f"{path} is a saved fit, so there is nothing to choose between. Leave out "
            f"{option('family')}, or give the one custom family that was fitted.",
            option="family",
        )
    return families[0] if families else None


def load_saved_fit(path: Path, families: list[Family] | None) -> Fit:
    """Load a fit, and repeat the warnings that it was saved with.

    Two custom families are those of the event and of the competing event, in this order.
    """
    if families and len(families) == 2 and not any(family.is_built_in for family in families):
        saved = load(expand_home(path), family=(families[0], families[1]))
    else:
        saved = load(expand_home(path), family=choose_custom_family(path, families))
    for warning in collect_warnings(saved):
        warn(warning)
    return saved


def read_published_model(
    path: Path,
    reading: ReadingOptions,
    *,
    family: Family,
    covariates: Covariates | None,
    data: Path | None,
    **options: Any,
) -> tuple[Fit, list[Note]]:
    """Call `oj.published` on a table of estimates and their covariances.

    Returns the reference, and notes on the table `data`. The `options` are its further arguments.
    """
    table = read_table(path, **reading.for_file())
    parameters = [name.strip() for name in table.texts(table.names[0])]
    if table.names[2:] != tuple(parameters) or table.names[1].casefold() != "estimate":
        raise table.error(
            "It needs a column of the parameters' names, then 'estimate', then a column of "
            "covariances under each of those names, in the same order."
        )
    estimates = table.numbers(table.names[1])
    covariance = np.column_stack([table.numbers(name) for name in parameters])
    formulas = parse_covariates(covariates)
    patients, notes = read_planned_patients(data, reading, formulas.values())
    reference = published(
        family,
        dict(zip(parameters, estimates, strict=True)),
        covariance,
        covariates=formulas,
        data=patients,
        confirm=reading.confirm,
        **options,
    )
    return reference, notes
