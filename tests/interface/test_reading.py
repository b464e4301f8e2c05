"""`read_table`: an ordinary file reads as the clean one does, and an ambiguous one is explained."""

import contextlib
import csv
import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hazardry as hz

CLEAN = "arm,left,right,died\nå,1.5,inf,1\nb,2,3.25,0\nb,,1234.5,1\n"
EXPECTED = pd.DataFrame(
    {"arm": ["å", "b", "b"], "left": [1.5, 2, np.nan], "right": [np.inf, 3.25, 1234.5], "died": [1, 0, 1]}
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def reader(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return hz.read_table(path, **options)

    return reader


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


ROWS = [list(EXPECTED), ["å", 1.5, "Inf", True], ["b ", "2", 3.25, False], ["b", None, 1234.5, True]]
ORDINARY = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": GERMAN,
    "thousands": GERMAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Trial 7, final\nExported,2024-01-05\n\n" + CLEAN,
    "padded title": "Trial 7;;;\n;;;\n" + GERMAN,
    "empty rows and columns": "".join(f",{line},\n,,,,,\n" for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace(",", " ,\xa0").replace("\n", " \n"),
    "decomposed": CLEAN.replace("å", "a\u030a"),
    "infinity": CLEAN.replace("inf", "∞"),
    "full-width digits": CLEAN.replace("3.25", "３．２５"),
    "NA": CLEAN.replace(",,", ",N/A,"),
    "dot": CLEAN.replace(",,", ",.,"),
    "yes and no": CLEAN.replace(",1\n", ",Yes\n").replace(",0\n", ",no\n"),
    "true and false": CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",FALSE\n"),
    "workbook": workbook(notes=[["About this file"]], data=[["Trial 7"], [], *ROWS]),
}


@pytest.mark.parametrize("variant", ORDINARY)
def test_ordinary_files_read_as_the_clean_one(read, variant):
    pd.testing.assert_frame_equal(read(ORDINARY[variant]).astype({"died": int}), EXPECTED, check_dtype=False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "read as Windows-1252. If line 2, 'å,1.5,inf,1', looks wrong"),
        (
            CLEAN + "Total,3.5,,2\nSource: the registry\n",
            "notes, totals or repeats of the header: '5: Total', '6: Source",
        ),
        (CLEAN.replace("b,2", "B,2"), "read 'B as b'"),
    ],
)
def test_what_is_changed_is_said(read, content, message):
    with pytest.warns(hz.ReadingWarning, match=message):
        pd.testing.assert_frame_equal(read(content), EXPECTED, check_dtype=False)


@pytest.mark.parametrize(
    ("content", "message", "options", "column"),
    [
        ("a;b\n1.234;1\n5;0\n", "line 2, '1.234' in column 'a' could have a decimal mark", {"decimal": ","}, [1234, 5]),
        ('a,b\n"1,234",1\n5,0\n', "thousands separator", {"decimal": "."}, [1234, 5]),
        ("a,b\n01/02/2024,1\n", "day or the month first", {"dayfirst": True}, [pd.Timestamp("2024-02-01")]),
        (
            "a,b\nПривет,1\n".encode("cp1251"),
            "not recognised as Unicode or Western.* encoding=",
            {"encoding": "cp1251"},
            ["Привет"],
        ),
        ("a,2020\n7,1\n", "No line .* looks like a header", {"header": 1}, [7]),
        (
            workbook(one=[["a", "b"], [1, 2], [3, 4]], two=ROWS),
            "several sheets with tables: 'one', 'two'",
            {"sheet": "one"},
            [1, 3],
        ),
    ],
    ids=range(6),
)
def test_an_ambiguous_file_is_explained_and_an_option_settles_it(read, content, message, options, column):
    with pytest.raises(hz.DataError, match=message):
        read(content)
    assert read(content, **options)["a"].tolist() == column


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows below it"),
        ("a,b\n1,2\n1,5,2\n", "Line 3 has 3 cells"),
        (CLEAN + "b,4", "Line 5 has fewer cells.*cut off"),
        (CLEAN.replace("b,2", '"b,2'), "quote left open"),
        ("a,a\n1,2\n", "names 'a' twice"),
        ("a,b\n2024-02-30,1\n", "not a date that exists"),
        ("a,b\n13/02/24,1\n", "two digits"),
        (b"\x89PNG\r\n\x1a\n\x01\x02", "not a text table"),
        (b"\xd0\xcf\x11\xe0\xa1", "old or password-protected"),
        (workbook(data=ROWS)[:900], "not a readable xlsx"),
        (workbook(data=[["a", "b"], [1, "=A2+1"]]), "Cell B2 .* no stored result"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
@pytest.mark.filterwarnings("ignore::hazardry.ReadingWarning")
def test_a_broken_file_is_explained(read, content, message):
    with pytest.raises(hz.DataError, match=message):
        read(content)


def written_with(labels, n_rows=30):
    return "t,e,status\n" + "".join(f"{7 * i + 3},{i % 2},{labels[i % len(labels)]}\n" for i in range(n_rows))


@pytest.mark.parametrize(
    ("labels", "encoding"),
    [(["умер", "жив"], "cp1251"), (["死亡", "生存"], "shift_jis"), (["死亡", "生存"], "euc_jp")],
)
def test_other_scripts_are_read_as_utf8_or_in_the_encoding_given(read, labels, encoding):
    text = written_with(labels)
    with pytest.raises(hz.DataError, match="Give the file's encoding="):
        read(text.encode(encoding))
    with pytest.raises(hz.DataError, match="Line 2 .* is not utf-8 text"):
        read(text.encode(encoding), encoding="utf-8")
    for table in (read(text), read(text.encode(encoding), encoding=encoding)):
        assert table["status"].tolist() == labels * 15


@pytest.mark.parametrize("labels", [["décédé", "vivant"], ["Göteborg", "Malmö"], ["5 µg", "l’été"], ["São Paulo", "€"]])
def test_western_text_is_read_in_either_encoding(read, labels):
    assert read(written_with(labels))["status"].tolist() == labels * 15
    with pytest.warns(hz.ReadingWarning, match="read as Windows-1252"):
        assert read(written_with(labels).encode("cp1252"))["status"].tolist() == labels * 15


@pytest.mark.parametrize("delimiter", ["§", "0", " "])
def test_any_character_can_be_the_delimiter(read, delimiter):
    table = read('t_arm\n5_"a_b"\n7_c\n'.replace("_", delimiter), delimiter=delimiter)
    assert table.to_dict("list") == {"t": [5, 7], "arm": [f"a{delimiter}b", "c"]}


def test_many_empty_lines_in_a_wide_table(read):
    header, row = (",".join(f"{prefix}{j}" for j in range(40)) for prefix in ("x", ""))
    table = read(f"{header}\n{row}" + "\n" * 3000 + row, line_numbers=True)
    assert (table.index.tolist(), table.to_numpy().tolist()) == ([2, 3002], [list(range(40))] * 2)


def test_labels_that_resemble_other_things_stay_labels(read):
    table = read("sex,drug,id,t\nF,none,12345678901234567,1\nF,a,12345678901234568,2\n")
    assert table.to_numpy()[:, :3].tolist() == [["F", "none", "12345678901234567"], ["F", "a", "12345678901234568"]]
    assert read("gene,t\nAa,1\naa,2\n", merge_case=False)["gene"].tolist() == ["Aa", "aa"]


@pytest.mark.parametrize(
    "style", ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%S", None]
)
def test_dates_in_a_formula(read, style):
    pairs = [
        (datetime.date(2020, 1, 2), datetime.date(2020, 3, 1)),
        (datetime.date(2021, 5, 6), datetime.date(2021, 5, 26)),
    ]
    if style is None:
        content = workbook(data=[["Start", "END", "Status"], *[[*pair, "Dead"] for pair in pairs]])
    else:
        content = "Start,END,Status\n" + "".join(f'"{start:{style}}","{end:{style}}",Dead\n' for start, end in pairs)
    fit = hz.baselines.kaplan_meier('Surv(end - start, status == "dead") ~ 1', read(content))
    assert fit.event_table()["time"].tolist() == [20, 59]


@given(
    st.lists(
        st.tuples(
            st.text("abcdé ,;\"'$<", min_size=1, max_size=6), st.integers(-(10**6), 10**6), st.floats(allow_nan=False)
        ),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (";", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_is_written_is_read_or_refused_never_misread(read, rows, dialect, encoding):
    text, labels = io.StringIO(), [" ".join(f"x{label}".split()) for label, _, _ in rows]
    lines = [
        [label, whole, repr(real).replace(".", dialect[1])]
        for label, (_, whole, real) in zip(labels, rows, strict=True)
    ]
    csv.writer(text, delimiter=dialect[0]).writerows([["label", "whole", "real"], *lines])
    try:
        table = read(text.getvalue().encode(encoding))
    except hz.DataError as error:
        refusal = str(error)
    else:
        refusal = None
        assert table.to_numpy().tolist() == [[label, *row[1:]] for label, row in zip(labels, rows, strict=True)]
    assert refusal is None or "decimal mark or a thousands" in refusal


@pytest.mark.filterwarnings("ignore::hazardry.ReadingWarning")
@given(
    st.binary(max_size=40)
    | st.lists(st.sampled_from([*'ab1.,;\n\t"-/ ', "inf", "NA", "2024-01-02", "yes", "1e5"]), max_size=25).map("".join)
)
def test_any_bytes_give_a_table_or_a_data_error(read, content):
    with contextlib.suppress(hz.DataError):
        assert len(read(content)) > 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,start\n1,25/03/2020\n2,03/26/2020\n", "some dates can only have the day first, and others only the month"),
        (
            '"id" "start" "e"\n"1" 1 2020-03-25 10:30:00 1\n"2" 2 2020-03-26 11:00:00 0\n',
            "a date and time without quotes",
        ),
    ],
)
def test_dates_that_cannot_be_read_are_refused_for_their_real_fault(text, message, tmp_path):
    (tmp_path / "rows.txt").write_text(text)
    with pytest.raises(hz.DataError, match=message):
        hz.read_table(tmp_path / "rows.txt")
