from pathlib import Path

import pytest
from support import shared_path

import oslrjax as oj


@pytest.mark.parametrize(
    "text",
    [
        "1,75\n2,50\n3,25\n4,25\n",
        "V1,V2\n1,75\n2,50\n3,25\n4,25\n",
        "Survival (%);Months\n75;1\n50;2\n25;3\n25;4\n",
        "point,x,y\n1,1,.75\n2,2,.5\n3,3,.25\n4,4,.25\n",
    ],
)
def test_points_as_digitisers_save_them(run, text):
    Path("points.csv").write_text(text)
    found = run("reconstruct", "points.csv", "--n", "4", "--events", "3", "--json").json()
    assert (found["time"], found["event"]) == ([1, 2, 3, 4], [1, 1, 1, 0])


def test_a_published_curve_is_ready_to_fit(run):
    points, table = (shared_path(f"data/digitised/{name}.csv") for name in ("radio", "at_risk"))
    command = ("reconstruct", points, "--risk-table", table)
    assert "Give --at-risk" in run(*command).error()
    outcome = run(*command, "--at-risk", "nrisk_radio", "--output", "rows.csv", "--plot", "p.svg")
    assert outcome.status == 0 and "at risk from 'nrisk_radio'" in outcome.out
    rows = oj.read_cohort("rows.csv")
    assert [(rows.time >= t).sum() for t in (0, 10, 20, 30)] == [213, 122, 80, 51]
    assert "<svg" in Path("p.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--risk-times 0,2 --at-risk 4,9", "at risk"),
        ("--risk-times months --at-risk 4", "numbers with commas"),
        ("--n 4 --time y --survival y", "different columns"),
        ("--n 4 --output points.csv", "one of the inputs"),
    ],
)
def test_bad_input(run, flags, words):
    Path("points.csv").write_text("x,y\n1,75\n2,50\n3,25\n4,25\n")
    assert words in run("reconstruct", "points.csv", *flags.split()).error()
