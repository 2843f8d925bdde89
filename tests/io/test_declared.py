"""What a format declares is obeyed: types, levels, zones, encodings and missing values."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile
import zlib
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import arro3.core
import arro3.io
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import oslrjax as oj
from oslrjax._formula import CovariateDesign
from oslrjax._formula.stacking import make_balance_columns
from oslrjax._io.files import read_table

FROM_R = Path(__file__).with_name("from_r")
DAYS = pd.to_datetime(["2019-12-31", "2020-01-01", "2020-06-01", None]).tolist()


def cells(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("path", sorted(FROM_R.iterdir()), ids=lambda path: path.name)
def test_every_way_that_r_saves(path):
    cohort = oj.read_cohort(path, sheet="controls" if path.stem == "list" else "d")
    assert (cohort.time.tolist(), cohort.event.tolist()) == ([5, 8.5, 13, 0.1], [1, 0, 1, 1])
    if path.stem == "list":
        return
    data = cohort.data
    assert data["rank"].tolist() == [4, 3, 2, 1]
    assert data["grade"].cat.categories.tolist() == ["99", "2", "10"]
    assert cells(data["grade"]) == ["10", "2", "99", None]
    assert cells(data["site"])[::3] == ["701", "5"] and cells(data["site"])[1] is None
    assert cells(data["region"]) == ["NA", "EU", None, 'it\'s "x"?']
    assert data["town"].tolist() == ["Köln", "Århus", "東京", "Ã©"]
    assert cells(data["big"]) == [120, 3, None, 2**40]
    assert cells(data["dose"]) == [1, np.inf, None, 2]
    assert cells(data["visit"]) == [pd.Timestamp("2020-02-08"), None, None, None]
    for name in ("tokyo", "berlin", "local", "parts"):
        assert data[name].tolist() == DAYS
    assert cells(data["ecog"]) == ["poor", "well", None, None]
    assert data["ecog"].cat.categories.tolist() == ["well", "poor"]
    assert "Skipped 'nested', 'between'" in cohort.notes[0]


def test_a_workspace_may_hold_anything_else():
    cohort = oj.read_cohort(FROM_R.with_name("workspace.RData"))
    assert (cohort.time.tolist(), cohort.event.tolist()) == ([5, 8, 13], [1, 0, 1])
    assert cells(cohort.data["note"]) == ["a\\?b", None, "c d"]
    assert "Skipped 'bytes'" in cohort.notes[0]


@pytest.mark.parametrize("name", ["gzip.rds", "ascii.rds"])
def test_an_r_file_that_ends_early_is_refused(saved, name):
    content = gzip.decompress((FROM_R / name).read_bytes())
    for length in [*range(30, len(content), 97), len(content) - 1]:
        with pytest.raises(oj.InputError, match="damaged"):
            oj.read_cohort(saved(content[:length]))


@pytest.mark.parametrize("name", [b"arrow::array_dbl_vector", b"unheard_of"])
def test_a_vector_that_an_r_package_keeps(saved, name):
    """R's text format by hand. Arrow's source stores the plain vector as the state."""
    names = b"1026 1 9 5 names 16 2 9 4 time 9 5 event 1026 1 9 5 class 16 1 9 10 data.frame 254"
    kept = b"238 2 1 9 %d %s 254 14 2 2.5 4 254" % (len(name), name)
    text = b"A 3 262658 197888 5 UTF-8 787 2 %s 13 2 1 0 %s " % (kept, names)
    path = saved(text.replace(b" ", b"\n"))
    if name.startswith(b"arrow"):
        assert oj.read_cohort(path).time.tolist() == [2.5, 4]
    else:
        with pytest.raises(oj.InputError, match=r"'unheard_of'.*version = 2"):
            oj.read_cohort(path)


def test_surv_columns():
    def read(name="gzip.rds", **options):
        cohort = oj.read_cohort(FROM_R / name, decimal=",", **options)
        entry = None if cohort.entry is None else cohort.entry.tolist()
        return cohort.time.tolist(), cohort.event.tolist(), entry

    assert read(time="OS") == ([1, 2, 3, 4], [1, 0, 1, 0], None)
    assert read(time="late") == ([1, 2, 3, 4], [1, 0, 1, 0], [0, 1, 0.5, 2])
    coding = {"event_value": "death", "censored_value": ["censored", "relapse"]}
    assert read(time="cause", **coding)[1] == [0, 0, 1, 0]
    assert read("two.RData", sheet="trial") == ([7, 9], [1, 1], None)
    with pytest.raises(oj.InputError, match="'censored', 'death', 'relapse'"):
        read(time="cause")
    with pytest.raises(oj.InputError, match=r"data frames 'd', 'trial'.*sheet="):
        read("two.RData")


def test_surv_as_r_prints_it(saved):
    cohort = oj.read_cohort(saved("time\tage\n(0, 4.5]\t60\n(2,11.0+]\t70\n"))
    np.testing.assert_array_equal(
        [cohort.entry, cohort.time, cohort.event], [[0, 2], [4.5, 11], [1, 0]]
    )


def test_rs_zones_units_and_text_in_options():
    def read(**options):
        return oj.read_cohort(FROM_R / "xz.rds", event="status", **options)

    for name in ("tokyo", "berlin", "local"):
        assert read(where=f"{name}>=2020-01-01").time.tolist() == [8.5, 13]
        assert read(where=f"{name}=1 Jun 2020").time.tolist() == [13]
    assert "local midnight" in " ".join(read(where="local>2020-01-01").notes)
    assert read(time="waited", to_unit="days").time == pytest.approx([1, 0, 0.5, 2])
    assert read(where="region=NA").time.tolist() == [5]
    assert read(where="region=").time.tolist() == [13]


def test_midnights_are_dates_and_other_times_are_instants(saved):
    text = "start,end,event\n2020-01-01T00:00+01:00,2020-07-01T{}+02:00,1\n"
    assert oj.read_cohort(saved(text.format("00:00"))).time.tolist() == [182]
    assert oj.read_cohort(saved(text.format("13:00"))).time.tolist() == [182.5]


def dataset_json(lines=False):
    types = {"SITEID": "string", "AVAL": "decimal", "CNSR": "integer", "TRTSDT": "date"}
    head = {"datasetJSONVersion": "1.1.0", "records": 2}
    head["columns"] = [{"name": name, "dataType": kind} for name, kind in types.items()]
    rows = [["007", "1,012.345", 0, "2020-01-31"], ["Zoë", "3.121", 1, ""]]
    parts = [head, rows[0], dict(zip(types, rows[1], strict=True))]
    return "\r\n".join(
        json.dumps(x, ensure_ascii=False) for x in (parts if lines else [head | {"rows": rows}])
    )


def in_tar(content):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("a")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


PACKINGS = [
    *(lambda x, own=own: zlib.compress(x, *own) for own in [(0,), (1,), (4,), (6,), (9,), (9, 9)]),
    lambda x: b"\x1f\x8b\x08" + bytes(5) + zlib.compress(x),
    lambda x: gzip.compress(x, mtime=0),
    bz2.compress,
    lzma.compress,
    lambda x: lzma.compress(x, lzma.FORMAT_ALONE),
    lambda x: pa.compress(x, "zstd", asbytes=True),
    in_tar,
]
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("lines", [False, True])
def test_dataset_json_in_every_packing_and_encoding(saved, lines):
    text = dataset_json(lines)
    for content in [*(pack(text.encode()) for pack in PACKINGS), *map(text.encode, ENCODINGS)]:
        cohort = oj.read_cohort(saved(content), decimal=",")
        assert cohort.time.tolist() == [1012.345, 3.121]
        assert cohort.data["SITEID"].tolist() == ["007", "Zoë"]
        assert cells(cohort.data["TRTSDT"]) == [pd.Timestamp("2020-01-31"), None]


@pytest.mark.parametrize("first", ["x^2", "HK", "8O", "x y"])
def test_text_that_begins_as_zlib_does(saved, first):
    assert oj.read_cohort(saved(f"{first},time,event\n1,2,1\n")).time.tolist() == [2]


def test_a_workbook_stored_in_an_archive(tmp_path):
    pd.DataFrame({"time": [2], "event": [1]}).to_excel(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "a.xlsx", "a.xlsx")
        archive.writestr(".DS_Store", "")
    assert oj.read_cohort(tmp_path / "a.zip").time.tolist() == [2]


def test_sas_numbers_with_the_format_of_a_date(saved, tmp_path):
    items = [{"name": x, "type": "integer", "displayFormat": "DATE9."} for x in ("STARTDT", "ADT")]
    group = {
        "items": [*items, {"name": "CNSR"}],
        "itemData": [[21914, 21920, 0], [21915, 21925, 1]],
    }
    paths = [saved(json.dumps({"clinicalData": {"itemGroupData": {"IG": group}}}))]
    frame = pd.DataFrame(group["itemData"], columns=["STARTDT", "ADT", "CNSR"])
    formats = {"STARTDT": "YYMMDDN8.", "ADT": "DATE11."}
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", variable_format=formats)
    for path in (*paths, tmp_path / "a.xpt"):
        assert oj.read_cohort(path, where="STARTDT>=2020-01-01").time.tolist() == [10]


@pytest.mark.parametrize("packing", ["snappy", "gzip", "brotli", "lz4", "zstd", None])
def test_parquets_types(tmp_path, packing):
    frame = pd.DataFrame({"time": pd.to_timedelta([1, 2.5, 3, 4], "D"), "event": True})
    frame["stage"] = pd.Categorical([None, "high", "low", "mid"], ["mid", "low", "high"])
    frame["grade"] = pd.Categorical([3, 1, None, 3])
    frame["site"], frame["dose"] = ["01", "1", "NA", None], Decimal("1.234")
    frame["seen"] = pd.DatetimeIndex(DAYS).tz_localize("Asia/Tokyo")
    frame["month"] = pd.period_range("2020-01", periods=4, freq="M")
    frame.to_parquet(tmp_path / "a", compression=packing, row_group_size=3)
    cohort = oj.read_cohort(tmp_path / "a", decimal=",")
    data = cohort.data
    assert cohort.time.tolist() == [1, 2.5, 3, 4] and "in days" in cohort.description
    assert data["stage"].cat.categories.tolist() == ["mid", "low", "high"]
    assert cells(data["stage"]) == cells(frame["stage"]) and cells(data["grade"]) == [3, 1, None, 3]
    assert data["grade"].dtype == "category" and cells(data["site"]) == ["01", "1", "NA", None]
    assert data["seen"].tolist() == DAYS and data["dose"][0] == 1.234
    assert data["month"][1].date() == date(2020, 2, 1)


def test_only_an_enum_of_polars_has_an_order(tmp_path):
    kinds = {"ordered": pl.Enum(["z", "a"]), "plain": pl.Categorical}
    columns = {name: pl.Series(["z", "a"], dtype=kind) for name, kind in kinds.items()}
    pl.DataFrame({"time": [1, 2], "event": [1, 0], **columns}).write_parquet(tmp_path / "a")
    design = CovariateDesign.learn(
        "ordered + plain", oj.read_cohort(tmp_path / "a").data, full_rank=False
    )
    assert design.names == ("ordered[T.a]", "plain[T.z]")


@pytest.mark.parametrize(
    "write", [pyreadstat.write_xport, pyreadstat.write_sav, pyreadstat.write_dta]
)
def test_declared_text_goes_with_a_file_that_declares_nothing(write, tmp_path, saved):
    frame = pd.DataFrame(
        {"time": ["1", "2", "NA", "4"], "event": 1, "SITE": ["07", "12", "07", "30"]}
    )
    write(frame.assign(AGE=["61", "50", "44", "70"]), tmp_path / "a")
    typed = oj.read_cohort(tmp_path / "a", missing="drop").data
    plain = oj.read_cohort(saved("time,event,site,age\n1,1,30,65\n2,1,07,40\n")).data
    design = CovariateDesign.learn("site + I(age)", typed, full_rank=False)
    assert design.names == ("site[T.12]", "site[T.30]", "I(age)")
    np.testing.assert_array_equal(design.matrix(plain), [[0, 1, 65], [0, 0, 40]])
    assert CovariateDesign.learn("age", plain).matrix(typed).ravel().tolist() == [61, 50, 70]
    assert oj.balance("site", trial=plain, controls=typed).summary()["trial"].tolist() == [
        0.5,
        0,
        0.5,
    ]


@pytest.mark.parametrize("write", [pd.DataFrame.to_stata, pd.DataFrame.to_parquet])
def test_single_precision_is_the_number_that_was_typed(write, tmp_path):
    frame = pd.DataFrame({"time": np.float32([0.1, 0.3]), "event": 1, "key": np.float32(2**30)})
    write(frame, path := tmp_path / "a")
    cohort = oj.read_cohort(path)
    assert (cohort.time.tolist(), cohort.data["key"][0]) == ([0.1, 0.3], 2**30)
    for condition in ("time<=0.1", "time=0.1"):
        assert oj.read_cohort(path, where=condition).time.tolist() == [0.1]


# 1 July 2015 as each program counts it: from 1960, and in SPSS from 14 October 1582.
DAY, SPSS_SECOND = 20_270, 13_655_088_000
STATA_COUNTS = dict.fromkeys(["%td", "%tdDD/NN/CCYY", "%-tdMon_dd,_CCYY", "%dD_m_CY", "%d"], DAY)
STATA_COUNTS |= dict.fromkeys(["%tc", "%tcDDmonCCYY_HH:MM", "%tcHH:MM"], DAY * 86_400_000)
STATA_COUNTS |= {"%tm": 666, "%tmCCYY-NN": 666, "%tq": 222, "%th": 111}
SAS_COUNTS = dict.fromkeys(["DATE9.", "DDMMYYP10.", "YYQ6.", "MMYYS7.", "YEAR4.", "DEUDFDD."], DAY)
SAS_COUNTS |= dict.fromkeys(["DATETIME20.3", "DTDATE9.", "E8601DT19.", "NLDATM."], DAY * 86_400)
SPSS_FORMATS = ["DATE11", "ADATE10", "EDATE10", "JDATE7", "SDATE10", "QYR8", "MOYR8", "DATETIME20"]


@pytest.mark.parametrize(
    ("write", "counts"),
    [
        (pyreadstat.write_dta, STATA_COUNTS),
        (pyreadstat.write_xport, SAS_COUNTS),
        (pyreadstat.write_sav, dict.fromkeys(SPSS_FORMATS, SPSS_SECOND)),
    ],
)
def test_every_display_format_of_a_date(write, counts, tmp_path):
    formats = {f"x{k}": form for k, form in enumerate(counts)}
    frame = pd.DataFrame({name: [counts[form], np.nan] for name, form in formats.items()})
    write(frame.assign(plain=20_270.0), tmp_path / "a", variable_format=formats)
    data = read_table(tmp_path / "a").to_frame()
    for name, form in formats.items():
        assert cells(data[name]) == [pd.Timestamp("2015-07-01"), None], form
    assert data["plain"][0] == 20_270


def test_statas_weeks_and_old_files_of_any_name(tmp_path):
    frame = pd.DataFrame({"week": pd.to_datetime(["2015-07-02", "1959-12-24"])})
    frame.to_stata(tmp_path / "a", version=114, convert_dates={"week": "tw"})
    assert read_table(tmp_path / "a").texts("week") == ["2015-07-02", "1959-12-24"]


def test_spss_portable_file(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"time": [1.5, 20], "event": [1, 0]}), tmp_path / "a")
    assert oj.read_cohort(tmp_path / "a").time.tolist() == [1.5, 20]


@pytest.mark.parametrize("name", ["time", "hours", "minutes"])
@pytest.mark.parametrize("kind", ["parquet", "TIME8", "DTIME11", "HHMM5."])
def test_a_stored_duration_keeps_its_length(name, kind, tmp_path):
    frame, path = pd.DataFrame({name: [129_600.0, 18_000], "event": 1}), tmp_path / "a"
    if kind == "parquet":
        frame.assign(**{name: pd.to_timedelta(frame[name], "s")}).to_parquet(path)
    else:
        write = pyreadstat.write_xport if kind.endswith(".") else pyreadstat.write_sav
        write(frame, path, variable_format={name: kind})
    assert oj.read_cohort(path, time=name, to_unit="hours").time == pytest.approx([36, 5])


def test_decimals_and_sparks_far_dates(tmp_path):
    columns = {"time": [Decimal("1.50"), Decimal("2.00")], "event": [1, 0]}
    columns["until"] = [datetime(9999, 12, 31), datetime(2020, 1, 1)]
    pq.write_table(pa.table(columns), tmp_path / "a", use_deprecated_int96_timestamps=True)
    assert oj.read_cohort(tmp_path / "a", where="time=1.5").data["until"][0].year == 9999


def test_parquet_from_another_implementation(tmp_path):
    columns = {"time": np.arange(1.0, 3001), "event": np.arange(3000) % 2}
    table = arro3.core.Table.from_pydict(
        {k: arro3.core.Array.from_numpy(x) for k, x in columns.items()}
    )
    arro3.io.write_parquet(table, str(tmp_path / "a"), max_row_group_size=700)
    np.testing.assert_array_equal(oj.read_cohort(tmp_path / "a").time, columns["time"])


@pytest.fixture(scope="module")
def one_cohort(tmp_path_factory):
    """The same simulated patients, as each program would keep them."""
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("formats")
    rows = pd.DataFrame({"time": 1.0 + np.arange(30), "event": 1, "prior": random.random(30) < 0.5})
    rows["ecog"] = random.integers(3, size=30)
    rows["dx"] = pd.Timestamp("2020-01-20 09:00") + pd.to_timedelta(np.arange(30), "D")
    rows.to_csv(folder / "a.csv", sep=";", date_format="%d.%m.%Y %H:%M", index=False)
    rows.to_parquet(folder / "a.parquet")
    rows.to_stata(folder / "a.dta", write_index=False)
    labels = {"ecog": {0: "well", 1: "limited", 2: "in bed"}, "prior": {0: "no", 1: "yes"}}
    coded = rows.assign(prior=1 * rows.prior)
    pyreadstat.write_sav(coded, folder / "a.sav", variable_value_labels=labels)
    return rows, {"memory": rows} | {x.suffix: oj.read_cohort(x).data for x in folder.iterdir()}


@pytest.mark.parametrize(
    ("formula", "right"),
    [
        ("prior", lambda x: x.prior),
        ("C(ecog)", lambda x: np.c_[x.ecog == 1, x.ecog == 2]),
        ("I(prior * (ecog >= 1))", lambda x: x.prior * (x.ecog >= 1)),
        ("C(ecog) + I(time * (ecog == 2))", None),
        ("I(dx <= '31JAN2020')", lambda x: x.dx < "2020-02-01"),
        ("I(dx == '20200131')", lambda x: x.dx == "2020-01-31 09:00"),
    ],
)
def test_controls_in_one_format_go_with_a_trial_in_another(one_cohort, formula, right):
    rows, tables = one_cohort
    for controls in tables.values():
        design = CovariateDesign.learn(formula, controls)
        own = design.matrix(controls) if right is None else np.c_[right(rows)]
        design = CovariateDesign.from_json(json.loads(json.dumps(design.to_json())))
        for trial in tables.values():
            np.testing.assert_array_equal(design.matrix(trial), own)
            first, second = make_balance_columns(formula, trial, controls)[1:3]
            np.testing.assert_array_equal(first, second)


def test_a_date_in_a_formula_has_one_meaning(one_cohort):
    with pytest.raises(oj.InputError, match="'01/02/2020' is not a whole date with one meaning"):
        CovariateDesign.learn("I(dx > '01/02/2020')", one_cohort[0])


def test_a_level_is_imputed_as_its_own_cohort_writes_it(one_cohort):
    rows, tables = one_cohort
    # A value is drawn from those of its own cohort, so each keeps some of every level.
    lost = rows.groupby("ecog").cumcount() % 2 == 1
    coded = rows.assign(ecog=rows.ecog.mask(lost & (rows.ecog == 2)))
    labelled = tables[".sav"].copy()
    labelled.loc[lost & (rows.ecog == 1), "ecog"] = None
    sets = oj.impute("ecog", controls=labelled, trial=coded, seed=1)
    assert {x for own, _ in sets for x in own.ecog} == {"well", "limited", "in bed"}
    assert {x for _, own in sets for x in own.ecog} == {0, 1, 2}


def test_two_files_own_labels_are_not_matched_by_their_codes(one_cohort, tmp_path):
    rows, tables = one_cohort
    labels = {"ecog": {0: "bettlägerig", 1: "eingeschränkt", 2: "gesund"}}
    pyreadstat.write_sav(rows, path := tmp_path / "a.sav", variable_value_labels=labels)
    with pytest.raises(oj.InputError, match="unknown level"):
        CovariateDesign.learn("ecog", tables[".sav"]).matrix(oj.read_cohort(path).data)
