import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import shared_path, shared_table

from oslrjax._io.files import read_table
from oslrjax._io.reading import read_cohort
from oslrjax._util.errors import InputError

PLAIN = "time,event\n1200.5,1\n3,0\n"


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        PLAIN.replace("\n", "\r"),
        " Time (days) , EVENT ,\r\n 1.2005e3 , 1.0 ,\r\n\r\n  \r\n3,0,\r\n,,\r\n",
        "sep=;\ntime;event\n1.200,5;1\n3;0\n",
        "Study 1, arm A\nSite 2, ward B\nPage 1, of 1\ntime;event\n1\u00a0200,5;1\n3;0\n",
        'time,event\n"1,200.5",TRUE\n3,FALSE\n',
        "time|event\n1'200.5|Yes\n３|no\n",
        "Exported,2024-01-31\nRows,2\n\ntime,event\n1200.5,1\n3,0\n",
        "Patient,Outcome,\nid,time,event\n-,(days),0/1\n1,1200.5,1\n2,3,0\nTotal,1203.5,1\n",
        "```csv\n" + PLAIN + "```\n",
        PLAIN + "\nData cut in March\n",
        '"time" "event"\n"7" 1200,5 1\n"9" 3 0\n',
        "  time  event \n1200.5      1\n     3      0 \n",
        "time,event\n1,1200.5,1\n2,3,0\n",
        "time,event\n1200.5,1,\n3,0,\n",
        "time,event,drugs\n1200.5,1,a;b\n3,0,c;d\n",
        "time,event,remark\n1200.5,1,day 1 of 2 in 3\n3,0,day 4 of 5 in 6\n",
        'time,event,remark\n1200.5,1,"two\nlines"\n3,0\n',
        "time,event,name\n1200.5,1,Zoë\n3,0,José\n".encode("cp1252"),
        "time,event,name\n1200.5,1,表\n3,0,妙\n".encode("shift_jis"),
    ],
)
def test_ways_of_saving(content, saved):
    cohort = read_cohort(saved(content))
    assert (cohort.time.tolist(), cohort.event.tolist()) == ([1200.5, 3], [True, False])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,event\n", "no rows"),
        ("5,1\n6,0\n", "no row of column names. Give time= one of 'column 1'"),
        ("Title\n\ntime,event\n\n5,1\n,0\n", "no value in line 6"),
        ("time,event\n5,1\n6,NA\n", "'event' has no value in line 3 ('NA')"),
        ("time,event\n5,1\n-9,0\n", "negative in line 3 ('-9')"),
        ("time,event\n5,1\ninf,0\n", "not a finite number in line 3"),
        ("time,event\n5,1\n1_0,0\n", "line 3 ('1_0')"),
        ("time,event\n5,1\n>12,0\n", "line 3 ('>12')"),
        ("time,event\n5,1\n\x1b[31m,0\n", "('\\x1b[31m')"),
        ("time,event\n-,-\n5,1\n", "line 2 ('-')"),
        ("id,time,event\nA,5,1\nB,6,0\nC,,\n", "no value in line 4"),
        ('time,event,remark\n5,1,"a\nb"\nx,0,c\n', "line 4 ('x')"),
        ("time,event\n12,5,1\n7,1,0\n", "but not in lines 2, 3"),
        ("time event age\n5 1 60\n6 1\n7 0 50\n", "but not in line 3"),
        ('time,event\n5,"1\n6,0\n', "Line 2 cannot be split"),
        ("time;event\n1.234;1\n500;0\n", "decimal="),
        ('time,event\n"1,234",1\n500,0\n', "decimal="),
        ("time;event\n1,5;1\n2.5;0\n", "line 3 ('2.5')"),
        ("time,event\n5,1\ntime,event\n6,0\n", "line 3 ('time')"),
        ("<html><table>", "HTML"),
        (b"\x1f\x8b\x08\x00", "compressed"),
        (bytes(range(256)), "known format"),
    ],
)
def test_refusals_name_the_cause(content, message, saved):
    with pytest.raises(InputError, match=rf"cohort\.csv: .*{re.escape(message)}"):
        read_cohort(saved(content))


@pytest.mark.parametrize("options", [{"decimal": ";"}, {"separator": "::"}, {"encoding": "x"}])
def test_bad_options(options, saved):
    with pytest.raises(InputError, match=f"{next(iter(options))}="):
        read_cohort(saved(PLAIN), **options)


def test_absent_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_cohort(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="not an ordinary file"):
        read_cohort(tmp_path)


def test_decimal_mark_from_option_or_other_columns(saved):
    path = saved("time;event\n1.234;1\n500;0\n")
    assert read_cohort(path, decimal=",").time[0] == 1234
    assert read_cohort(path, decimal=".").time[0] == 1.234
    assert read_cohort(saved("time,event\n1.234,1\n")).time[0] == 1.234
    cohort = read_cohort(saved("time;event;age\n1.234;1;61,5\n"))
    assert cohort.time[0] == 1234
    assert "grouping thousands" in cohort.notes[0]


def test_encoding_option_and_note(saved):
    path = saved("время,event\n5,1\n".encode("cp1251"))
    assert read_cohort(path, time="Время", encoding="cp1251").time.tolist() == [5]
    assert "encoding=" in read_table(path).notes[0]


WESTERN = ["Zoë", "José", "Größe", "décédé", "Århus", "São", "µg/l", "°C", "€", "†", "m²", "ÉTÉ"]


@given(
    word=st.sampled_from([*WESTERN, "≥65", "№", "表", "умер", "Łódź"]),
    other=st.sampled_from(["Bonn", "-", "~~", "$%&", "T1N0M0"]),
    rows=st.integers(0, 300),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
)
def test_one_word_decides_the_encoding(word, other, rows, encoding, tmp_path_factory):
    assume(encoding != "cp1252" or word in WESTERN)
    path = tmp_path_factory.getbasetemp() / "encoded.csv"
    path.write_bytes(("time;site\r\n" + f"1,5;{other}\r\n" * rows + f"2;{word}").encode(encoding))
    table = read_table(path)
    assert table.texts("site") == [other] * rows + [word]
    assert [note.kind for note in table.notes] == (["encoding"] if encoding == "cp1252" else [])


def test_a_byte_order_mark_overrules_the_option(saved):
    for encoding in ("utf-8-sig", "utf-16"):
        path = saved("time,site\n1,Köln\n".encode(encoding))
        assert read_table(path, encoding="cp1251").texts("site") == ["Köln"]


def test_garbled_words_in_a_refusal_name_the_encoding(saved):
    with pytest.raises(InputError, match="encoding="):
        read_cohort(saved("time,status\n5,умер\n6,жив\n".encode("cp1251")), event_value="умер")


@pytest.mark.parametrize(
    "rows",
    [
        '5,1,"tall\n6,0,x\n7,1,about 6"\n',
        '5,1,"\n6,0,"\n',  # ditto marks
        '"5,1,a\n6",0,b\n',
    ],
)
def test_a_stray_quotation_mark_hides_no_patient(rows, saved):
    path = saved(f"time,event,remark\n4,1,a\n{rows}8,0,b\n")
    with pytest.raises(InputError, match=r"line 3 .*confirm='quoted_rows'"):
        read_table(path)
    table = read_table(path, confirm="quoted_rows")
    assert len(table) == 3 and table.notes[0].kind == "quoted_rows"


def test_a_remark_may_have_several_lines(saved):
    remark = "seen on 3 May\nlung, liver, bone, brain\ncycles 1, 2"
    cohort = read_cohort(saved(f'time,event,remark\n5,1,"{remark}"\n6,0,\n'))
    assert (cohort.time.tolist(), cohort.data["remark"][0], cohort.notes) == ([5, 6], remark, ())


def test_skipped_lines_are_noted(saved):
    assert read_cohort(saved("Title\nid,time,event\n1,5,1\n2,6,0\nTotal,11,1\n")).notes == (
        "Skipped line 1 above the table.",
        "Skipped line 5 below the table.",
    )


def test_total_as_a_category_is_a_patient(saved):
    assert len(read_cohort(saved("resection,time,event\nTotal,5,1\nTotal,6,0\n")).time) == 2


@pytest.mark.parametrize("content", ["0,100\n1.5,98.9\n", "Curve A\n0;100\n1,5;98,9\n"])
def test_table_without_header(content, saved):
    table = read_table(saved(content))
    assert not table.has_header
    assert [table.numbers(name).tolist() for name in table.names] == [[0, 1.5], [100, 98.9]]


@pytest.mark.parametrize("first", ["0,x", "NA,NA", "0,"])
def test_a_bad_first_row_is_not_taken_for_a_header(first, saved):
    table = read_table(saved(f"{first}\n1,90\n2,80\n"))
    with pytest.raises(InputError, match="line 1 "):
        table.numbers(table.names[1])


@pytest.mark.parametrize("name", ["radio", "radioplus", "at_risk"])
def test_digitised_tables(name):
    expected = shared_table(f"data/digitised/{name}.csv")
    frame = read_table(shared_path(f"data/digitised/{name}.csv")).to_frame()
    assert list(frame) == list(expected)
    np.testing.assert_array_equal(frame, expected)


@given(
    times=st.lists(st.floats(0, 1e12), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
)
def test_times_are_read_exactly_or_refused(times, separator, decimal, tmp_path_factory):
    cells = [repr(time).replace(".", decimal) for time in times]
    rows = [
        f'"{cell}"{separator}1' if separator in cell else f"{cell}{separator}1" for cell in cells
    ]
    path = tmp_path_factory.getbasetemp() / "drawn.csv"
    path.write_text("\n".join([f"time{separator}event", *rows]))
    try:
        cohort = read_cohort(path)
    except InputError as error:
        assert "decimals or thousands" in str(error)
        cohort = read_cohort(path, decimal=decimal)
    assert cohort.time.tolist() == times


def test_csv_needs_no_heavy_reader(saved):
    program = (
        "import sys; from oslrjax._io import read_cohort; repr(read_cohort(sys.argv[1]));"
        "print({'pandas', 'pyarrow', 'python_calamine', 'pyreadstat'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", program, saved(PLAIN)], text=True)
    assert output.strip() == "set()"
