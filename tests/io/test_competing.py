"""A third outcome in the column of events: it competes, or is censoring, and is never guessed."""

import pytest

import oslrjax as oj


@pytest.fixture
def read(tmp_path):
    def read(statuses, name="status", **options):
        rows = [f"{time},{status}" for time, status in enumerate(statuses.split(), 1)]
        (tmp_path / "a.csv").write_text("\n".join([f"time,{name}", *rows]))
        return oj.read_cohort(tmp_path / "a.csv", **options)

    return read


@pytest.mark.parametrize(
    ("statuses", "options"),
    [
        ("1 2 0 2", {"competing_value": 2}),
        ("1 2 0 3", {"competing_value": [2, 3]}),
        ("2 1 0 1", {"competing_value": 1, "event_value": 2}),
        ("relapse Death none death", {"competing_value": "death", "event_value": "relapse"}),
        ("relapse death none death", {"competing_value": "death", "censored_value": "none"}),
    ],
)
def test_competing_values(read, statuses, options):
    cohort = read(statuses, **options)
    assert cohort.event.tolist() == [True, False, False, False]
    assert cohort.competing.tolist() == [False, True, False, True]
    assert cohort.columns["competing"] is cohort.competing
    assert "= competing event" in cohort.description and not cohort.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "which compete.*competing_value="),
        ({"event_value": "relapse"}, "competing_value= if it prevents"),
        ({"event_value": "relapse", "competing_value": "daeth"}, "'death', 'none' was not given"),
        ({"event_value": "death", "competing_value": "death"}, "cannot be both"),
        ({"censored_value": "none", "competing_value": "none"}, "cannot be both"),
    ],
)
def test_a_third_outcome_is_asked_about(read, options, message):
    with pytest.raises(oj.InputError, match=message):
        read("relapse death none", **options)


def test_a_competing_value_that_no_row_has(read):
    with pytest.warns(oj.OslrWarning, match="no patient has a competing event"):
        assert not read("1 0 1", competing_value=2).competing.any()
    assert read("1 0 1").competing is None


def test_a_death_that_is_listed_as_censoring(read):
    with pytest.warns(oj.OslrWarning, match="includes 'death'.*cause-specific"):
        read("relapse death none", event_value="relapse", censored_value=["none", "death"])
    (note,) = read("1 2 0", event_value=1, censored_value=[0, 2]).notes
    assert note.kind == "censored_outcomes" and not note.is_warning
    assert not read("dead alive lost", event_value="dead", censored_value=["alive", "lost"]).notes
    assert not read("0 1 2", name="CNSR").notes
