"""What is made to be shared holds no patient.

Every input is in a marked folder, and has marked identifiers, remarks, dates, times and
covariates. Every output is then searched for them.
"""

import base64
import io
import itertools
import json
import re
import shlex
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oslrjax as oj
from oslrjax._cli.running import quote_command

FOLDER = "MARKED_folder"
CONTROLS, TRIAL = f"{FOLDER}/controls.csv", f"{FOLDER}/trial.csv"
FAMILY = """
import oslrjax as oj

@oj.family
def constant(t, rate):
    return rate * t
"""
STUDY = """version = 1
runs = 20
procedures = ["corrected_wu"]
[[grid]]
control = {{ saved = "{folder}/fit.json" }}
data = "{folder}/trial.csv"
n_trial = 30
accrual = 12
follow_up = 12
"""


def patients(size, first, seed):
    random = np.random.default_rng(seed)
    age = random.normal(60, 8, size)
    death = random.exponential(15 * np.exp(-0.02 * (age - 60)))
    end = random.uniform(20, 36, size)
    return pd.DataFrame(
        {
            "patient_id": [f"MARKED{number:04}" for number in range(first, first + size)],
            "record": 7_654_000 + np.arange(first, first + size),
            "born": pd.Timestamp("1931-01-01") + pd.to_timedelta(37 * np.arange(size), "D"),
            "remark": [f"MARKED remark {number}" for number in range(first, first + size)],
            "time": np.minimum(death, end).round(7) + 0.0,
            "event": (death <= end).astype(int),
            "age": age.round(7),
            "site": random.choice(["north", "south", "west"], size),
            "weight": random.uniform(0.5, 2, size).round(7),
        }
    )


CONTROL_ROWS, TRIAL_ROWS = patients(150, 0, 1), patients(60, 150, 2)


def own_values(column):
    """The patients' values, but for the lowest and highest of a cohort, which are its range."""
    cohorts = (CONTROL_ROWS[column], TRIAL_ROWS[column])
    # A quantile, such as a median, is one patient's value too; `leaks` allows for a few.
    return np.concatenate([np.sort(values)[1:-1] for values in cohorts])


def as_text(content):
    """With the pictures in a page, and the arrays in a checkpoint, unpacked."""
    if content.startswith(b"PK"):
        with np.load(io.BytesIO(content)) as arrays:
            return " ".join(str(arrays[name].tolist()) for name in arrays)
    text = content.decode("utf-8", "replace")
    return re.sub(r"(?<=base64,)[\w+/=]+", lambda x: base64.b64decode(x[0]).decode(), text)


def leaks(content):
    text = as_text(content)
    marks = r"MARKED|\b7,?654,?[0-2]\d\d\b(?<!\.\d{7})|19[34]\d-\d\d-\d\d"
    marks += "|" + re.escape(Path.cwd().parent.name)
    found = [text[max(0, x.start() - 50) : x.end() + 20] for x in re.finditer(marks, text, re.I)]
    numbers = np.array(re.findall(r"\d+\.\d{5,}", text), float).round(7)
    for column, summaries in (("age", 2), ("weight", 2), ("time", 14)):
        count = np.isin(own_values(column), numbers).sum()
        found += [f"{count} values of {column}"] if count > summaries else []
    return found


def longest_list(value):
    if not isinstance(value, dict | list):
        return 0
    parts = value.values() if isinstance(value, dict) else value
    return max([len(value) if isinstance(value, list) else 0, *map(longest_list, parts)])


@pytest.fixture
def shared(run):
    """Run a command with every confirmation that it asks for, and search all that it made."""
    Path(FOLDER).mkdir()
    CONTROL_ROWS.to_csv(CONTROLS, index=False)
    TRIAL_ROWS.to_csv(TRIAL, index=False)

    def shared(line):
        words = [x.replace(FOLDER, str(Path(FOLDER).absolute())) for x in shlex.split(line)]
        before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
        outcome = run(*words, "--json")
        while asked := re.findall(r"--confirm (\w+)", outcome.err if outcome.status else ""):
            assert asked[-1] not in words, outcome.err
            words += ["--confirm", asked[-1]]
            outcome = run(*words, "--json")
        printed = outcome.json()
        # Each warning that was shown is kept on a result, and so was searched.
        assert outcome.err.count("Warning: ") == len(printed.get("warnings", ())), outcome.err
        assert leaks(outcome.out.encode()) == [], line
        for path in Path().rglob("*"):
            if path.is_file() and path.read_bytes() != before.get(path):
                assert leaks(path.read_bytes()) == [], (line, path.name)
        return printed | {
            "confirmed": {word for flag, word in itertools.pairwise(words) if flag == "--confirm"}
        }

    return shared


def test_the_search_finds_what_is_planted():
    page = b"base64," + base64.b64encode(b"<svg>marked0003</svg>")
    arrays = io.BytesIO()
    np.savez_compressed(arrays, ages=TRIAL_ROWS["age"][:9])
    times = json.dumps(list(TRIAL_ROWS["time"])).encode()
    for content in (page, arrays.getvalue(), times, b"record 7654021.", b"born 1931-02-07"):
        assert len(leaks(content)) == 1
    assert leaks(b"p = 0.7654021 with 60.1234567") == []


def spoiled(rows):
    """With much that a reader remarks on, each in a patient's own cell."""
    rows = pd.concat([rows, rows[:1]], ignore_index=True).astype({"event": object})
    rows.loc[5, "patient_id"] = rows.loc[4, "patient_id"]
    rows.loc[6, "time"], rows.loc[7, "time"], rows.loc[8, "time"] = np.nan, 0, 9999
    rows.loc[7:8, "event"] = 0
    rows.loc[9, "age"], rows.loc[10, "age"] = np.nan, 9999
    rows.loc[11, "site"] = "North"
    rows.loc[12, "remark"] = "MARKED,\n" + ",".join(["MARKED", *"11111111"])
    return rows.assign(
        entry=rows["time"].clip(upper=2).fillna(0).round(1) / 4,
        arm=np.where(rows.index % 2, "A", "B"),
    )


SELECTION = "--where patient_id!=MARKED0020 --where=record!=7654021 --where born!=1931-09-17"


def test_a_fit_and_an_analysis_of_doubtful_files(shared):
    spoiled(CONTROL_ROWS).to_csv(CONTROLS, index=False)
    spoiled(pd.concat([TRIAL_ROWS, CONTROL_ROWS[30:50]])).to_csv(TRIAL, index=False)
    flags = "--family exponential --covariates age+factor(site) --missing drop --zero-time 0.01"
    fitted = shared(f"fit {CONTROLS} {flags} {SELECTION} --output {FOLDER}/fit.json")
    doubts = {"time_code", "unused_entry", "repeated_id", "several_arms"}
    assert fitted["confirmed"] >= doubts
    selection = SELECTION.replace("--where", "--control-where")
    analysed = shared(f"analyze {CONTROLS} {TRIAL} {flags} {selection} --report {FOLDER}/r.html")
    assert analysed["confirmed"] >= doubts | {"shared_rows"}
    page = Path(FOLDER, "r.html").read_text("utf-8")
    assert "controls.csv" in page and "patient_id!=..." in page and "was confirmed" in page


@pytest.mark.thorough
@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--covariates age --study site",
        "--nelson-aalen",
        "--family exponential --balance age --weighting propensity",
        "--family exponential --control-sampling-weights weight --trial-sampling-weights weight",
        "--family exponential --covariates age --missing impute --imputations 2",
        f"--family {FOLDER}/own.py:constant --sensitivity --period 6",
    ],
)
def test_other_analyses(shared, flags):
    Path(FOLDER, "own.py").write_text(FAMILY)
    if "impute" in flags:
        CONTROL_ROWS.assign(age=CONTROL_ROWS["age"][5:]).to_csv(CONTROLS, index=False)
    # A file's name need not have an ending.
    Path(TRIAL).rename(f"{FOLDER}/trial")
    shared(f"analyze {CONTROLS} {FOLDER}/trial {flags} --report={FOLDER}/report.html")


@pytest.mark.thorough
def test_a_design_its_looks_and_a_simulation(shared):
    shared(f"fit {CONTROLS} --family exponential --covariates age --output {FOLDER}/fit.json")
    shared(f"analyze {FOLDER}/fit.json {TRIAL} --report report.html")
    plan = "--hazard-ratio 0.5 --accrual-rate 5 --follow-up 12 --looks 2"
    early = TRIAL_ROWS[:40].assign(
        event=lambda x: x.event * (x.time < 9), time=lambda x: x.time.clip(upper=9)
    )
    pd.concat([early, early[:1]]).to_csv(f"{FOLDER}/early.csv", index=False)
    for name, controls, at_a_look in (
        ("default", f"{FOLDER}/fit.json", ""),
        ("cox", f"{CONTROLS} --covariates age", f"--controls {CONTROLS}"),
    ):
        design, look = f"{FOLDER}/design-{name}.json", f"{FOLDER}/look-{name}.json"
        shared(f"design {controls} --data {TRIAL} {plan} --output {design} --plot design.svg")
        outputs = f"--output {look} --report look.html --plot look.svg"
        shared(f"look {design} {FOLDER}/early.csv {at_a_look} {outputs}")

    Path(FOLDER, "study.toml").write_text(STUDY.format(folder=Path(FOLDER).absolute().as_posix()))
    simulate = f"simulate {FOLDER}/study.toml --output rates.csv --performance p.csv --plot r.svg"
    shared(simulate)
    next(Path(FOLDER, "study.checkpoint").glob("*.npz")).write_bytes(b"cut short")
    assert "damaged" in " ".join(shared(simulate)["warnings"])


def test_published_curves_and_families(shared):
    Path(FOLDER, "points.csv").write_text("x,y\n1,75\n2,50\n3,25\n4,25\n")
    Path(FOLDER, "own.py").write_text(FAMILY)
    shared(f"reconstruct {FOLDER}/points.csv --n 40 --events 5 --output rows.csv --plot rows.svg")
    shared(f"published --median 12 --n 100 --output {FOLDER}/published.json")
    shared(f"families {FOLDER}/own.py")


@pytest.mark.thorough
@pytest.mark.usefixtures("shared")
def test_what_python_writes():
    rows = CONTROL_ROWS.copy()
    rows.loc[5, "patient_id"] = rows.loc[4, "patient_id"]
    rows.to_csv(CONTROLS, index=False)
    with warnings.catch_warnings(action="ignore", category=oj.OslrWarning):
        reading = {"where": "patient_id!=MARKED0020", "confirm": "repeated_id"}
        controls = oj.read_cohort(Path(CONTROLS).absolute(), **reading)
        trial = oj.read_cohort(Path(TRIAL).absolute())
        named = [cohort.data.set_index("patient_id") for cohort in (controls, trial)]
        balance = oj.balance("age", controls=named[0], trial=named[1], weights="propensity")
        fit = oj.fit(
            oj.families.exponential, controls.time, controls.event, sampling_weights=balance
        )
        result = oj.oslr_test(fit, trial.time, trial.event)
        oj.report(result, "report.html", control=controls, trial=trial, balance=balance)
    fit.save("fit.json")
    assert leaks(Path("report.html").read_bytes()) == leaks(Path("fit.json").read_bytes()) == []
    # Nor has it anything that is computed for each patient.
    assert longest_list(json.loads(Path("fit.json").read_bytes())) < len(TRIAL_ROWS) / 2


@dataclass
class Flags:
    first: Path = Path("/home/MARKED/controls")
    later: tuple = (Path("MARKED/b.csv"),)


@pytest.mark.parametrize(
    ("typed", "quoted"),
    [
        ("/home/MARKED/controls ./MARKED//b.csv", "controls b.csv"),
        ("--data=MARKED/b.csv --title A/B", "--data=b.csv --title A/B"),
        (
            "--family ../MARKED/own.PY:mine --method=MARKED/m.py",
            "--family own.PY:mine --method=m.py",
        ),
        ("--where id!=MARKED --trial-where=id==7", "--where 'id!=...' --trial-where=id==..."),
        ("--data-where 'name = a>1' --where MARKED", "--data-where 'name =...' --where ..."),
        ("--where 'age>=65' --where 'id>MARKED'", "--where 'age>=65' --where 'id>...'"),
    ],
)
def test_the_quoted_command(typed, quoted):
    assert quote_command(shlex.split(typed), Flags()) == f"oslrjax {quoted}"
