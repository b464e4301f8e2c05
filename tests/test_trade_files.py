"""The files of registries, trials and statistical programs, each with what it should become. All are made up."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile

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
    """Looking at two rows, in blocks of a line, must give what looking at every cell does."""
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

    slowly = result(_plain_form=lambda *_: "other", _holds_identifiers=lambda *_: False)
    assert result(_SAMPLE=2, _BLOCK_BYTES=1) == slowly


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
