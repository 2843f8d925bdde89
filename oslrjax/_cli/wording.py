"""The library's messages name Python's arguments; in a shell they should name flags."""

import re

_BOTH_SPELLINGS = re.compile(r"\b\w+= \((--[\w-]+)\)")
_WITH_VALUE = re.compile(
    r"(?<![\w'/-])(t_max|confirm|method|variance|incidence|max_follow_up|w|(?:control_|trial_)?missing)"
    r"=(?:'(\w+)'|(?=\d))"
)
_PHRASES = {
    "with oj.impute": "with analyze --missing impute",
    "pass confirm=": "give confirm=",
    "replace=True (--replace)": "--replace",
    "with control= and trial=": "with --control and --trial",
    "correct=False": "--no-correct",
    "steps=True": "--steps",
    "steps=False": "--no-steps",
    "Write one with design.save()": "Write one with: oslrjax design ... --output FILE.json",
    "Pass the fit to the controls": "Give the controls' saved fit with --reference",
    "a known curve: family.at(...).": "a known curve: --family with --at in design.",
    "between_study_sd=": "--between-study-sd",
    "between_study_sd,": "--between-study-sd,",
    "null_ratio,": "--null-ratio,",
    "Pass those as sampling_weights=": "Pass those as --sampling-weights",
    "study= needs": "--study needs",
    "weights='matching'": "--weighting matching",
    "weights must be one of 'propensity'": "--weighting must be one of 'propensity'",
    "means needs": "--mean needs",
    "family= in Python, --family FILE.py in a shell": "--family FILE.py",
    "families= or --family FILE.py": "--family FILE.py",
    "Write one with fit.save()": "Write one with: oslrjax fit CONTROL --output FILE.json",
    "params={...}": "--at NAME=VALUE",
    ", or use a known curve: family.at(...)": "",
    "background_cumulative_hazard goes with a fit that had background_hazard": (
        "--background-cumulative-hazard goes with a fit that had --background-hazard"
    ),
}


def in_flags(message: str) -> str:
    for python, shell in _PHRASES.items():
        message = message.replace(python, shell)
    message = _BOTH_SPELLINGS.sub(r"\1", message)
    message = _WITH_VALUE.sub(lambda m: f"--{m[1].replace('_', '-')} {m[2] or ''}", message)
    message = re.sub(r"\bwhere='([^']*)'", r'--where "\1"', message)
    return re.sub(r"(?<![\w'/-])t_max\b", "--t-max", message)
