"""The files of registries, trials and statistical programs, each with what it should become. All are made up."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hazardry as hz
from hazardry.cli import main
from hazardry.reading import text

PLAIN = "time,status,arm,age\n5,1,A,50.6\n12,1,B,54.9\n30,0,A,62.9\n"
TABLE = pd.DataFrame({"time": [5, 12, 30], "status": [1, 1, 0], "arm": ["A", "B", "A"], "age": [50.6, 54.9, 62.9]})
FROM_R = '"time" "status" "arm" "age"\n"1" 5 1 "A" 50.6\n"2" 12 1 "B" 54.9\n"3" 30 0 "A" 62.9\n'
km = hz.baselines.kaplan_meier


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("trade") / "table"

    def reader(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return hz.read_table(path, **options)

    return reader


def values(column):
    return [None if pd.isna(value) else value for value in column]


def column_of(*cells):
    return "t,e,x\n" + "".join(f"{i + 1},1,{cell}\n" for i, cell in enumerate(cells))


def sheet(rows, formats=()):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cell, form in dict(formats).items():
        book.active[cell].number_format = form
    book.save(buffer)
    return buffer.getvalue()


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def with_column(name, *cells):
    return "".join(f"{line},{cell}\n" for line, cell in zip(PLAIN.splitlines(), (name, *cells), strict=True))


LAYOUTS = {
    "aligned": " time status arm  age\n    5      1   A 50.6\n   12      1   B 54.9\n   30      0   A 62.9\n",
    "write.table": FROM_R,
    "write.table with tabs": FROM_R.replace(" ", "\t"),
    "write.table without quotes": FROM_R.replace('"', ""),
    "write.table with decimal commas": FROM_R.replace(".", ","),
    "a header of two lines": PLAIN.replace("time,status,arm,age\n", "Outcome,,arm,age\ntime,status,,\n"),
    "comments": ("#Days,Status,Arm,Age\n#NUMBER,STRING,STRING,NUMBER\n#1,1,1,1\n" + PLAIN).replace(",", "\t"),
    "a note of two lines": with_column("note", '"fever, cough, rash, nausea, fatigue\nresolved"', "ok", "ok"),
    "the same, among stray quotes": with_column(
        "note", '"fever, cough, rash, nausea, fatigue\nresolved"', '5" mass', "ok"
    ),
    "a name of two lines": with_column('"Days to death, relapse, progression, or loss,\nwhichever is first"', 1, 2, 3),
    "semicolons on every line": with_column("drugs (a;b)", "a;b", "a;b", "a;b"),
    "an unused name twice": with_column("Complete?,Complete?", "a,b", "a,b", "a,b"),
    "a delimiter after each row": PLAIN.replace("\n", ",\n").replace("age,", "age"),
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": zipped(table=PLAIN),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    pd.testing.assert_frame_equal(read(LAYOUTS[layout])[list(TABLE)], TABLE)


@pytest.mark.parametrize(
    "further",
    [
        '"Days of follow-up","Died?","Treatment arm","Age (years)"\n',
        "days_to_death,vital_status,arm,age_at_diagnosis\nCDE_ID:31,CDE_ID:5,CDE_ID:7,CDE_ID:20\n",
        "days,-,,years\n",
        "-,-,,-\n",
        "----,------,---,---\n",
    ],
)
def test_further_header_rows_are_left_out_and_named(read, further):
    with pytest.warns(hz.ReadingWarning, match="continue the header: '2: .* header="):
        pd.testing.assert_frame_equal(read(PLAIN.replace("age\n", f"age\n{further}")), TABLE)


def test_a_first_row_of_words_is_a_row(read):
    table = read('"",y,arm\nr0,5+,A\nr1,12,B\nr2,30,A\n')
    assert table.to_dict("list") == {
        "unnamed column 1": ["r0", "r1", "r2"],
        "y": ["5+", "12", "30"],
        "arm": list("ABA"),
    }
    assert read("#id,t,arm\np1,NA,A\np2,3,A\n")["#id"].tolist() == ["p1", "p2"]
    assert read("t,arm\nsoon,A\n3,A\n")["t"].tolist() == ["soon", "3"]


def test_row_names_are_not_guessed_from_a_cell_too_many(read):
    last_empty = '"time"\t"arm"\t"age"\n"1"\t5\t"A"\t\n"2"\t12\t"B"\t\n'
    assert read(last_empty)[["time", "arm"]].to_dict("list") == {"time": [5, 12], "arm": ["A", "B"]}
    with pytest.warns(hz.ReadingWarning, match="row_names=True"):
        read(last_empty.replace('"', ""))
    assert read(last_empty.replace('"', ""), row_names=True)["time"].tolist() == [5, 12]
    with pytest.raises(hz.DataError, match="decimal comma without quotes"):
        read("id,time,age\n1,5,50,6\n2,12,54,9\n")
    with pytest.raises(hz.DataError, match="Line 3 has fewer cells"):
        read(LAYOUTS["aligned"].replace("B", " "))


def test_ditto_marks_that_swallow_a_row_are_remarked(read):
    with pytest.warns(hz.ReadingWarning, match="line 3 runs over lines that look like rows"):
        read(with_column("note", "ok", '"', '"'))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["Dead", "[Not Available]", "Alive"], ["Dead", None, "Alive"]),
        (["A", ".", "'--", "#REF!", "B"], ["A", None, None, None, "B"]),
        (["[Not Available]", ".a", ".b", "'--", "54.9"], [None, None, None, None, 54.9]),
        (['"01"', '"001"', '"010"'], ["01", "001", "010"]),
        (['"174.1"', '"174.10"', '"042"'], ["174.1", "174.10", "042"]),
        (['"174.1"', '"174.10"'], ["174.1", "174.10"]),
        (["174.1", "174.10", "0", "0.5"], [174.1, 174.1, 0, 0.5]),
        (["0001", "0002"], ["0001", "0002"]),
        (["N", "T", "F"], ["N", "T", "F"]),
        (["Yes", "None"], ["Yes", "None"]),
        (["Yes", "No", "Unknown"], [1, 0, None]),
        (["+", "-"], ["+", "-"]),
        (["20200101", "20200102"], [20200101, 20200102]),
    ],
    ids=str,
)
def test_cells(read, cells, expected):
    assert values(read(column_of(*cells))["x"]) == expected


def test_the_missing_codes_can_be_set(read):
    regions = column_of('"NA"', "EU", "", "99")
    assert values(read(regions)["x"]) == [None, "EU", None, "99"]
    assert values(read(regions, keep_default_na=False, na_values=99)["x"]) == ["NA", "EU", None, None]
    table = read(column_of(2, 7.5, "2.0"), na_values={"X": [2]})
    assert (values(table["x"]), values(table["t"])) == ([None, 7.5, None], [1, 2, 3])
    with pytest.raises(hz.DataError, match="na_values names 'y', but the columns"):
        read(regions, na_values={"y": [2]})


def test_percentages_are_numbers(read):
    with pytest.warns(hz.ReadingWarning, match="read 50% as 50"):
        assert read(column_of("50%", "7.5 %"))["x"].tolist() == [50, 7.5]
    assert read(column_of("50%", "5%"), types={"x": "text"})["x"].tolist() == ["50%", "5%"]


def test_padded_numbers_still_serve_as_times_and_events(read):
    table = read("months,dead\n0012,01\n0005,00\n0130,01\n")
    for event in ("dead", "dead == 1", 'dead == "01"'):
        assert km(f"Surv(months, {event}) ~ 1", table).survival(times=[11, 12]).values.tolist() == [[1, 0.5]]


def test_a_files_own_words_match(read):
    table = read("t,status,x\n1,Yes,No\n2,No,Yes\n3,Yes,Yes\n4,Yes,No\n")
    with_gap = table.astype({"status": float, "x": float})
    for data in (table, with_gap):
        assert km('Surv(t, status == "Yes") ~ 1', data).data.n_events == 3
        assert km('Surv(t, status in ["no"]) ~ 1', data).data.n_events == 1
        assert hz.baselines.aalen_johansen('Competing(t, status, censored="No") ~ 1', data).data.n_events == 3
        assert km('Surv(t, status) ~ C(x, levels=["Yes", "No"])', data).data.groups.iloc[:, 0].tolist() == [1, 0]


@pytest.mark.parametrize("style", ["%Y%m%d", "%d%b%Y", "%d%b%Y:%H:%M:%S", "%d%b%Y %H:%M:%S"])
@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_dates_of_sas_and_stata(read, style, case):
    start, end = datetime.date(2020, 2, 4), datetime.date(2020, 3, 5)
    table = read("start,end,e\n" + case(f"{start:{style}},{end:{style}},1\n"))
    assert km("Surv(end - start, e) ~ 1", table).event_table()["time"].tolist() == [30]


def test_only_a_column_that_is_needed_can_stop_the_reading(read):
    content = "start,end,t,e\n01/18/20,01/30/20,12,1\n"
    with pytest.warns(hz.ReadingWarning, match="two digits.*left as text"):
        assert km("Surv(t, e) ~ 1", read(content)).data.n_events == 1
    with pytest.raises(hz.DataError, match='two digits.*types={"start": "%m/%d/%y"}'):
        read(content, needed=["start"])
    table = read(content, types=dict.fromkeys(["start", "end"], "%m/%d/%y"))
    assert (table["end"] - table["start"]).dt.days.tolist() == [12]
    assert read("born,t,e\n01/02/1950,12,1\n", needed=["t", "e"])["born"].tolist() == ["01/02/1950"]
    with pytest.raises(hz.DataError, match="'Complete\\?' occurs more than once"):
        km("Surv(time, status) ~ `Complete?`", read(LAYOUTS["an unused name twice"]))


@pytest.mark.parametrize(
    ("content", "formula", "cell", "remedy", "mended", "ends"),
    [
        (
            '"y","e"\n"  5",1\n" 30+",1\n',
            "Surv(y, e)",
            r"row 1 \('30\+'\)",
            {"types": {"y": "censored"}},
            "Surv(y, y_event)",
            [[5, 30], [-np.inf] * 2, [True, False]],
        ),
        (
            'iv,arm\n"(5,7]",A\n"(12, Inf)",B\n20,A\n',
            "Interval(iv, iv)",
            r"'\(5,7\]'",
            {"types": {"iv": "interval"}},
            "Interval(iv_left, iv_right)",
            [[5, 12, 20], [7, np.inf, 20]],
        ),
        (
            "start,seen,end\n2020-01-01,3,ongoing\n2020-01-01,9,2020-01-31\n",
            "Interval(seen, end - start)",
            r"row 0 \('ongoing'\)",
            {"na_values": ["ongoing"]},
            "Interval(seen, end - start)",
            [[3, 9], [np.inf, 30]],
        ),
    ],
    ids=["plus", "brackets", "ongoing"],
)
def test_text_among_times_is_named_with_a_remedy_that_works(read, content, formula, cell, remedy, mended, ends):
    estimator = km if formula.startswith("Surv") else hz.baselines.turnbull
    with pytest.raises(hz.DataError, match=cell) as error:
        estimator(f"{formula} ~ 1", read(content))
    ((option, value),) = remedy.items()
    assert f"{option}={value}".replace("'", '"') in str(error.value)
    outcome = estimator(f"{mended} ~ 1", read(content, **remedy)).data.outcome
    assert [array.tolist() for array in outcome.arrays().values()][: len(ends)] == ends


def test_cells_of_workbooks(read):
    table = read(sheet([["t", "status", "arm"], [1, "Dead", "a_x000D_\nb"], [2, "#REF!", "a b"], [3, "Alive", "c"]]))
    assert (values(table["status"]), table["arm"].tolist()) == (["Dead", None, "Alive"], ["a b", "a b", "c"])
    with pytest.warns(hz.ReadingWarning, match="errors '#DIV/0!' as missing"):
        read(sheet([["left", "right"], [1, 2], [2, "#DIV/0!"], [3, 4], [4, 5]]))
    hours = sheet([["t", "e"], [0.25, 1], [1.5, 1], [2.75, 0]], {"A2": "h:mm", "A3": "h:mm", "A4": "[h]:mm"})
    assert read(hours)["t"].tolist() == [0.25, 1.5, 2.75]


def test_a_header_of_merged_cells(read):
    rows = [[1, 5, 1, 4, 0], [2, 12, 0, 9, 1]]
    table = read(sheet([["id", "arm", "age", "Outcome", None], [None, None, None, "days", "died"], *rows]))
    assert (list(table), table.to_numpy().tolist()) == (["id", "arm", "age", "days", "died"], rows)
    table = read(sheet([["id", "OS", None, "PFS", None], [None, "days", "event", "days", "event"], *rows]))
    assert (list(table), table.to_numpy().tolist()) == (["id", "OS days", "OS event", "PFS days", "PFS event"], rows)


PATIENTS = [["id", "arm", "days", "died"], *([i, "AB"[i % 2], 30 * i, i % 2] for i in range(1, 6))]


@pytest.mark.parametrize(
    "footer",
    [
        [[], ["Median", None, 90, 1]],
        [["Mittelwert", None, 90, 0.6]],
        [[], ["Moyenne", "all", 90, 0.6], ["Max", "all", 150, 1]],
        [[], [None, "Lowest", 30, 0]],
    ],
    ids=str,
)
def test_a_footer_is_no_patient(read, footer):
    with pytest.warns(hz.ReadingWarning, match="Left out lines that are notes, totals"):
        assert read(sheet(PATIENTS + footer)).to_numpy().tolist() == PATIENTS[1:]


@pytest.mark.parametrize("last", [[[], [6, None, 9, 1]], [[], ["P6", None, 9, 1]], [["pilot", "A", 9, 1]]], ids=str)
def test_an_odd_last_patient_is_no_footer(read, last):
    assert read(sheet(PATIENTS + last))["days"].tolist() == [30, 60, 90, 120, 150, 9]


def test_dates_that_a_spreadsheet_half_swapped(read):
    def starts(*cells):
        return sheet([["start", "t", "e"], *([cell, 5, 1] for cell in cells)])

    day = datetime.datetime
    swapped = starts(day(2020, 9, 8), "18/03/2019", day(2024, 5, 3))
    with pytest.warns(hz.ReadingWarning, match="line 2, .* day and month swapped.* left as text"):
        assert read(swapped)["start"].dtype.kind == "O"
    with pytest.raises(hz.DataError, match="day and month swapped"):
        read(swapped, types={"start": "%d/%m/%Y"})
    assert read(starts(day(2020, 9, 28), "18/03/2019"))["start"].tolist() == [day(2020, 9, 28), day(2019, 3, 18)]


@pytest.mark.parametrize("odd", [44739, "2024-03", "2024"])
def test_only_the_cells_that_are_no_dates_are_listed(read, odd):
    start, end = datetime.datetime(2020, 2, 4), datetime.datetime(2021, 3, 5)
    table = read(sheet([["start", "end"], [start, end], [start, odd], [start, end]]))
    with pytest.raises(hz.DataError, match=rf"see row 1 \('{odd}'\). The other cells are whole dates"):
        km("Surv(end - start, 1) ~ 1", table)


@pytest.mark.parametrize(
    ("zone", "hour"), [(" UTC", 12), (".000000 UTC", 12), ("+00", 12), ("-05", 17), ("+01:00", 11)]
)
def test_time_stamps_of_databases(read, zone, hour):
    assert read(column_of(f"2020-08-09 12:00:00{zone}"))["x"].tolist() == [pd.Timestamp(2020, 8, 9, hour)]


def test_printed_lengths_of_time_are_days_in_an_outcome_and_labels_as_a_term(read):
    table = read(column_of("1820 days", "1 days 12:00:00", '"1 day, 6:00:00"', "0.5 days"))
    assert km("Surv(x, e) ~ 1", table).event_table()["time"].tolist() == [0.5, 1.25, 1.5, 1820]
    assert km("Surv(t, e) ~ x", read(column_of("7 days", "14 days"))).data.groups["x"].tolist() == ["14 days", "7 days"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["Y", "", "y"], [True, False, True]),
        (["X", "NA", "X"], [True, False, True]),
        (["1", "", "0"], [True, False, False]),
        (["Y", "", "N", "NA", "unknown"], [1, 0, 0, None, None]),
    ],
    ids=str,
)
def test_a_flag(read, cells, expected):
    assert values(read(column_of(*cells), types={"x": "flag"})["x"]) == expected


def test_a_flag_has_one_mark(read):
    with pytest.raises(hz.DataError, match="'U' in column 'x' is a second mark, beside 'Y'"):
        read(column_of("Y", "", "U"), types={"x": "flag"})


def test_lengths_of_time_in_an_old_workbook(read):
    xlwt = pytest.importorskip("xlwt")
    book, buffer, days = xlwt.Workbook(), io.BytesIO(), [0.25, 400.5, 1820]
    page = book.add_sheet("trial")
    for j, form in enumerate(["[h]:mm", "h:mm"]):
        for i, value in enumerate([f"t{j}", *days]):
            page.write(i, j, value, xlwt.easyxf(num_format_str=form))
    book.save(buffer)
    assert read(buffer.getvalue()).to_dict("list") == {"t0": days, "t1": days}


def test_an_old_workbook(read):
    xlwt = pytest.importorskip("xlwt")
    book, buffer, day = xlwt.Workbook(), io.BytesIO(), datetime.datetime(2020, 2, 4)
    page = book.add_sheet("trial")
    for i, row in enumerate([list(TABLE), *TABLE.to_numpy().tolist()]):
        for j, value in enumerate(row):
            page.write(i, j, value)
        page.write(i, 4, day if i else "start", xlwt.easyxf(num_format_str="DD/MM/YYYY"))
    book.save(buffer)
    table = read(buffer.getvalue())
    pd.testing.assert_frame_equal(table[list(TABLE)], TABLE)
    assert table["start"].tolist() == [day] * 3


CODED = pd.DataFrame(
    {
        "t": np.float32([0.1, 0.2, 0.3, 0.4]),
        "died": [1.0, 0, 1, 1],
        "stage": [3.0, 1, 9, 1],
        "site": ["01", "001", "1", "1"],
        "start": pd.to_datetime(["2020-02-04"] * 4),
    }
)
LABELS = {"died": {0: "No", 1: "Yes"}, "stage": {1: "local", 3: "distant", 9: "[Not Available]"}}


@pytest.mark.parametrize("kind", ["stata 114", "stata 118", "spss", "parquet", "feather"])
def test_labels_missing_codes_and_dates_of_typed_files(kind, tmp_path):
    path = tmp_path / "table"
    if kind.startswith("stata"):
        CODED.to_stata(path, write_index=False, value_labels=LABELS, version=int(kind[-3:]))
    elif kind == "spss":
        pytest.importorskip("pyreadstat").write_sav(
            CODED.assign(t=[0.1, 0.2, 0.3, 0.4]),
            str(path),
            variable_value_labels=LABELS | {"stage": LABELS["stage"] | {9: "refused"}},
            missing_ranges={"stage": [9]},
        )
    else:
        stage = pd.Categorical(CODED["stage"].map(LABELS["stage"]), list(LABELS["stage"].values()))
        getattr(CODED.assign(stage=stage), f"to_{kind}")(path)
    table = hz.read_table(path)
    assert table["t"].tolist() == [0.1, 0.2, 0.3, 0.4]
    assert values(table["stage"]) == ["distant", "local", None, "local"]
    assert table["stage"].cat.categories.tolist() == ["local", "distant"]
    assert table[["site", "start"]].to_numpy().tolist() == CODED[["site", "start"]].to_numpy().tolist()
    assert km("Surv(t, died) ~ 1", table).data.n_events == km('Surv(t, died == "Yes") ~ 1', table).data.n_events == 3
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(hz.DataError, match="not a readable"):
        hz.read_table(path)


def test_a_label_on_one_value_of_a_measurement(tmp_path):
    path = tmp_path / "table.dta"
    pd.DataFrame({"age": [61, 99, 45]}).to_stata(path, write_index=False, value_labels={"age": {99: "not asked"}})
    with pytest.warns(hz.ReadingWarning, match="99: not asked.*na_values="):
        assert hz.read_table(path)["age"].tolist() == [61, 99, 45]
    assert values(hz.read_table(path, na_values={"age": 99})["age"]) == [61, None, 45]


@pytest.fixture
def saved(tmp_path):
    """Writes columns as a file of a statistical program, and gives its path."""

    def save(kind, columns, **options):
        path = tmp_path / f"table.{kind}"
        getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")(pd.DataFrame(columns), str(path), **options)
        return path

    return save


@pytest.mark.parametrize("kind", ["sav", "dta"])
@pytest.mark.parametrize(("no", "yes"), [(1, 2), (2, 1), (1, 0)])
def test_a_code_never_selects_the_rows_of_another(saved, kind, no, yes):
    columns = {"t": [1, 2, 3, 4], "status": [no, yes, yes, yes]}
    path = saved(kind, columns, variable_value_labels={"status": {no: "No", yes: "Yes"}})
    table, coded = hz.read_table(path), hz.read_table(path, types={"status": "number"})
    with pytest.raises(hz.DataError, match="with 1, which is not among its values: 'No', 'Yes'"):
        km("Surv(t, status == 1) ~ 1", table)
    assert km(f"Surv(t, status == {no}) ~ 1", coded).data.n_events == 1
    for event in ("status", 'status == "yes"', "status == True"):
        assert km(f"Surv(t, {event}) ~ 1", table).data.n_events == 3


def test_the_labels_of_a_sas_catalogue_do_not_reverse_codes(saved, monkeypatch):
    """pyreadstat writes no catalogues, so this one's content is stood in for."""
    path = saved("xport", {"t": [1, 2, 3], "status": [1, 2, 2]}, variable_format={"status": "YESNO"})
    path.with_name("formats.sas7bcat").touch()
    catalogue = SimpleNamespace(value_labels={"YESNO": {1.0: "No", 2.0: "Yes"}})
    monkeypatch.setattr("pyreadstat.read_sas7bcat", lambda _: (None, catalogue))
    assert hz.read_table(path)["status"].tolist() == ["No", "Yes", "Yes"]


FROM_1960, FROM_1582 = 21_915, (datetime.date(2020, 1, 1) - datetime.date(1582, 10, 14)).days * 86_400
"""The start of 2020, in the days of Stata and SAS and in the seconds of SPSS."""


@pytest.mark.parametrize(
    ("kind", "form", "stored", "date"),
    [
        *(("dta", form, FROM_1960 + 0.5, "2020-01-01 12:00") for form in ("%td", "%-tdCCYY-NN-DD", "%d")),
        *(("dta", form, FROM_1960 * 86_400e3 + 500, "2020-01-01 00:00:00.5") for form in ("%tc", "%-tc")),
        ("dta", "%td", -0.25, "1959-12-31 18:00"),
        ("dta", "%tC", FROM_1960 * 86_400e3 + 27_000, "2020-01-01"),
        ("dta", "%tC", 4749 * 86_400e3 + 2000, "1973-01-01"),
        ("dta", "%tw", 60 * 52 + 2, "2020-01-15"),
        ("dta", "%-tm", 60 * 12 + 2, "2020-03-01"),
        ("dta", "%tq", -1, "1959-10-01"),
        ("dta", "%th", 60 * 2 + 1, "2020-07-01"),
        ("dta", "%ty", 2020, "2020-01-01"),
        *(("xport", form, FROM_1960 + 0.5, "2020-01-01 12:00") for form in ("DATE9.", "YYMMDD10.", "E8601DA.")),
        ("xport", "DATETIME20.", FROM_1960 * 86_400 + 60, "2020-01-01 00:01"),
        *(("sav", form, FROM_1582 + 43_200, "2020-01-01 12:00") for form in ("DATE11", "ADATE10", "DATETIME20")),
        *(("sav", form, FROM_1582, "2020-01-01") for form in ("MOYR8", "QYR8", "WKYR10")),
        ("por", "DATE11", FROM_1582 + 43_200, "2020-01-01 12:00"),
    ],
)
def test_stored_numbers_become_dates_by_their_format(saved, kind, form, stored, date):
    path = saved(kind, {"D": [stored, np.nan], "E": [1, 0]}, variable_format={"D": form})
    assert values(hz.read_table(path)["D"]) == [pd.Timestamp(date), None]


@pytest.mark.parametrize(("kind", "form"), [("sav", "TIME11"), ("sav", "DTIME11"), ("xport", "TIME8.")])
def test_stored_lengths_of_time_become_days(saved, kind, form):
    path = saved(kind, {"t": [21_600, 129_600, 400 * 86_400]}, variable_format={"t": form})
    assert hz.read_table(path)["t"].tolist() == [0.25, 1.5, 400]


def test_a_transport_file_that_is_cut_off_or_holds_two_tables(saved, read):
    content = saved("xport", {name: np.arange(40.0) for name in "abc"}, file_format_version=5).read_bytes()
    assert len(read(content)) == 40
    for n_lost in (24, 80):  # a whole row, and a whole record of the format
        with pytest.raises(hz.DataError, match="is cut off"):
            read(content[:-n_lost])
    with pytest.raises(hz.DataError, match="holds 2 data sets"):
        read(content + content[240:])


def test_a_flag_that_is_y_or_blank(saved):
    path, formula = saved("xport", {"t": [1, 2, 3], "DTHFL": ["Y", "", "Y"]}), 'Surv(t, DTHFL == "Y") ~ 1'
    remedy = 'If a blank means no, or censored.* types={"DTHFL": "flag"}'
    with pytest.raises(hz.DataError, match=remedy) as error:
        km(formula, hz.read_table(path))
    assert "drop" not in str(error.value)
    with pytest.warns(hz.MissingDataWarning, match=remedy):
        km(formula, hz.read_table(path), missing="drop")
    assert km(formula, hz.read_table(path, types={"DTHFL": "flag"})).data.outcome.event.tolist() == [True, False, True]


def test_the_encoding_of_a_transport_file(saved, read):
    content = saved("xport", {"unit": ["_g", "mg"]}).read_bytes().replace(b"_g", "µg".encode("latin-1"))
    with pytest.raises(hz.DataError, match="cannot be decoded .* encoding="):
        read(content)
    for encoding in ("latin-1", "cp1252"):
        assert read(content, encoding=encoding)["unit"].tolist() == ["µg", "mg"]


def test_the_encoding_of_a_portable_file(saved, read):
    content = saved("por", {"SITE": ["Lund", "Malmo"]}).read_bytes()
    assert read(content, encoding="cp1252")["SITE"].tolist() == ["Lund", "Malmo"]
    with pytest.warns(hz.ReadingWarning, match="not in the character table"):
        read(content.replace(b"Malmo", "Malmö".encode("cp1252")), encoding="cp1252")


@pytest.mark.parametrize("version", [114, 117, 118])
def test_the_encoding_of_a_stata_file(read, version):
    city, dead = (word if version > 117 else word.encode("cp1251").decode("latin-1") for word in ("Омск", "умер"))
    rows, buffer = pd.DataFrame({"city": [city], "status": [1]}), io.BytesIO()
    rows.to_stata(buffer, write_index=False, value_labels={"status": {1: dead}}, version=version)
    assert read(buffer.getvalue(), encoding="cp1251").to_numpy().tolist() == [["Омск", "умер"]]


def parquet(**columns):
    arrow, buffer = pytest.importorskip("pyarrow"), io.BytesIO()
    pytest.importorskip("pyarrow.parquet").write_table(arrow.table(columns), buffer)
    return buffer.getvalue()


def test_a_missing_code_among_parquets_decimals(read):
    content = parquet(age=[Decimal("61.5"), Decimal("999.0"), None])
    assert values(read(content, na_values=[999])["age"]) == [61.5, None, None]


@pytest.mark.parametrize("kind", [int, Decimal])
@pytest.mark.parametrize(("absent", "options"), [(None, {}), (-1, {"na_values": [-1]})])
def test_long_identifiers_in_parquet_stay_apart(read, kind, absent, options):
    content = parquet(id=[kind(2**53), kind(2**53 + 1), absent and kind(absent)])
    assert values(read(content, **options)["id"]) == ["9007199254740992", "9007199254740993", None]


def test_a_parquet_index_that_repeats_a_column(read):
    pytest.importorskip("pyarrow")
    pd.testing.assert_frame_equal(read(TABLE.set_index("time", drop=False).to_parquet()), TABLE)
    pd.testing.assert_frame_equal(read(TABLE.set_index("time").to_parquet()), TABLE)


def test_a_sas_transport_file(tmp_path):
    path, table = tmp_path / "adtte.xpt", TABLE.assign(start=datetime.date(2020, 2, 4))
    pytest.importorskip("pyreadstat").write_xport(table, str(path), file_format_version=5)
    found = hz.read_table(path)
    pd.testing.assert_frame_equal(found[list(TABLE)], TABLE, check_dtype=False)
    assert found["start"].tolist() == [pd.Timestamp("2020-02-04")] * 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"$FL2@(#) SPSS DATA FILE", r"SPSS, which takes pyreadstat to read.*hazardry\[formats\]"),
        (bytes(12) + b"\xc2\xea\x81\x60", "SAS, which takes pyreadstat"),
        (b"PAR1\x15\x04", "Parquet file, which takes pyarrow"),
        (b"\xd0\xcf\x11\xe0", "Excel file, which takes xlrd"),
        (gzip.compress(b"X\n\0\0\0\3\0\4"), "is an R data file"),
        (gzip.compress(PLAIN.encode())[:-9], "cannot be unpacked"),
        (b"%PDF-1.7\n\xe2\xe3", "is a PDF"),
        (b'[{"time": 5, "status": 1}]', "is a JSON file"),
        (zipped(**{"content.xml": "", "mimetype": ""}), "is an OpenDocument"),
        (zipped(a=PLAIN, b=PLAIN), "zip archive of 'a', 'b'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_and_absent_libraries_are_named(read, content, message, monkeypatch):
    for module in ("pyreadstat", "pyarrow.parquet", "xlrd"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(hz.DataError, match=message):
        read(content)


def test_an_archive_is_unpacked_only_to_the_limit(read, monkeypatch):
    monkeypatch.setattr("hazardry.reading.formats.MAX_FILE_BYTES", 1000)
    with pytest.raises(hz.DataError, match="Too many bytes in table once unpacked"):
        read(gzip.compress(PLAIN.encode() * 100))


@pytest.mark.filterwarnings("ignore::hazardry.ReadingWarning")
@given(
    st.lists(
        st.sampled_from(["7", "0.25", "1,5", "1.234", "P-1", "001", "true", "2020-01-02"]), min_size=2, max_size=3
    ),
    st.lists(
        st.sampled_from(["7", "007", "1.000", "2,50", "NA", "nA", "", " 3 ", "p-1", "1e3", "x\ny", "9" * 17]),
        max_size=3,
    ),
    st.sampled_from(",;\t"),
)
def test_what_comes_late_in_a_large_file_is_read_as_in_a_small_one(read, usual, late, delimiter):
    """Looking at patterns, and at two rows at a time, must give what looking at every cell does."""
    rows = [list("abc")[: len(usual)], usual, usual, *([cell, *usual[1:]] for cell in late)]
    content = pd.DataFrame(rows).to_csv(sep=delimiter, index=False, header=False)

    def result(**changes):
        with pytest.MonkeyPatch.context() as patch:
            for name, value in changes.items():
                patch.setattr(text, name, value)
            try:
                return read(content, delimiter=delimiter, line_numbers=True).map(repr).to_dict()
            except hz.DataError as error:
                return str(error)

    slowly = result(_plain=lambda *_: None, _holds_identifiers=lambda *_: False)
    assert result(_SAMPLE=2) == slowly


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(content, formula, *options):
        (tmp_path / "data.csv").write_text(content)
        flags = ["--model", "kaplan-meier", "--out", "out", "--overwrite", "--quiet"]
        return main(["fit", "data.csv", formula, *flags, *options])

    return run


def test_the_command_keeps_identifiers_and_labels_as_written(command, tmp_path, capsys):
    assert command(column_of("01", "10", "1", "01"), "Surv(t, e) ~ x") == 0
    (tmp_path / "new.csv").write_text("id,x\n0001,10\n1.50,1\n")
    capsys.readouterr()
    assert main(["predict", "out", "new.csv", "--id", "id", "--times", "2"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype={"id": str})
    assert found[["id", "estimate"]].to_numpy().tolist() == [["0001", 0], ["1.50", 1]]
    assert command(column_of(1, 10, 10), "Surv(t, e) ~ x") == 0
    (tmp_path / "new.csv").write_text("t,x\n01/02/2024,01\n01/02/2024,10\n")
    capsys.readouterr()
    assert main(["predict", "out", "new.csv", "--times", "1"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["estimate"].tolist() == [0, 1]


def test_the_command_minds_only_the_columns_used_and_spells_remedies_as_flags(command, capsys):
    content = "born,seen,y,note,note\n01/02/1950,01/18/20,5,a,b\n02/03/1960,01/30/20,9+,a,b\n03/04/1970,,-99,a,b\n"
    assert command(content, "Surv(y, 1) ~ 1") == 1
    assert '--type "y=censored"' in capsys.readouterr().err
    options = ["--type", "y=censored", "--na-values=y=-99", "--missing", "drop"]
    assert command(content, "Surv(y, y_event) ~ 1", *options) == 0
    assert [name for name, _ in hz.load("out/fit.nc").warnings] == ["MissingDataWarning"]
    assert hz.load("out/fit.nc").data.outcome.exit.tolist() == [5, 9]


def test_the_command_names_the_flag_for_a_blank_that_is_censored(command, capsys):
    assert command(column_of("Y", "", "Y"), 'Surv(t, x == "Y") ~ 1') == 1
    assert '--type "x=flag"' in capsys.readouterr().err
    assert command(column_of("Y", "", "Y"), 'Surv(t, x == "Y") ~ 1', "--type", "x=flag") == 0
    assert hz.load("out/fit.nc").data.outcome.event.tolist() == [True, False, True]


def test_a_missing_code_with_a_decimal_comma(tmp_path):
    (path := tmp_path / "doses.csv").write_text("t;e;dose\n1;1;0,5\n2;0;999,9\n3;1;1,5\n")
    np.testing.assert_array_equal(hz.read_table(path, na_values=["999,9"])["dose"], [0.5, np.nan, 1.5])


def test_intervals_that_are_open_on_the_right_are_not_called_closed(tmp_path):
    (path := tmp_path / "visits.csv").write_text('when,x\n"[1, 5)",0\n"[5, 9)",1\n')
    with pytest.warns(hz.ReadingWarning, match=r"are \[left, right\), and Interval\(\) takes them as"):
        assert hz.read_table(path, types={"when": "interval"})["when_right"].tolist() == [5, 9]
    path.write_text('when,x\n"[1, 5)",0\n"[5, 9]",1\n')
    with pytest.raises(hz.DataError, match="leaves out its right end"):
        hz.read_table(path, types={"when": "interval"})
