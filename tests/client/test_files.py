import copy
import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from ax import ChoiceParameterConfig, RangeParameterConfig

import ax_manifold as am
from tests.helpers import CONFIGS
from tests.sheets.lab import trials_of

pytestmark = pytest.mark.filterwarnings("error::ax_manifold.ManifoldWarning")

HEADER = ["flour", "sucré", "heat", "cost"]
ROWS = [[0.25, 0.75, 180, 1234.5], [1, 0, 1250.5, -0.75], [0.4, 0.6, 200, 12]]
CLEAN = "flour,sucré,heat,cost\n0.25,0.75,180,1234.5\n1,0,1250.5,-0.75\n0.4,0.6,200,12\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.split("\n", 1)[1]


def client_of(*configs, metric="cost"):
    client = am.ManifoldClient(random_seed=0)
    client.configure_experiment(list(configs))
    client.configure_tracking_metrics([metric])
    return client


def number(low, high, name="x", **options):
    return RangeParameterConfig(name, (low, high), "float", **options)


def bakery(total=1):
    dough = am.SimplexParameterConfig("dough", 2, component_names=HEADER[:2], total=total)
    return client_of(dough, number(0, 2000, "heat"))


def workbook(edit=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(sheet)
    book.save(content := io.BytesIO())
    return content.getvalue()


def rewritten(content, *replacements):
    with zipfile.ZipFile(io.BytesIO(content)) as old:
        with zipfile.ZipFile(result := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
            for name in old.namelist():
                part = old.read(name)
                for before, after in replacements:
                    part = part.replace(before, after)
                new.writestr(name, part)
        return result.getvalue()


@pytest.fixture
def read(tmp_path):
    """Each trial's parameters and then its outcomes, from a frame or a file's content."""

    def values(content, client=None, **options):
        client, path = copy.deepcopy(client) if client else bakery(), tmp_path / "results.csv"
        if isinstance(content, pd.DataFrame):
            trials = client.attach_dataframe(content, **options)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
            trials = client.attach_file(path, **options)
        names = [*(config.name for config in client.space.parameter_configs()), "cost"]
        known = trials_of(client)
        rows = [[known[index].get(name) for name in names] for index in trials]
        return [
            [round(v, 12) if isinstance(v, float) else v for v in row if v is not None]
            for row in rows
        ]

    return values


def refused(cause):
    return pytest.raises(am.ManifoldInputError, match=cause)


def test_a_file_is_attached_whole_or_not_at_all(tmp_path):
    client, path = bakery(), tmp_path / "runs.csv"
    path.write_text(f"Runs\n\n{CLEAN}\n0.5,0.5,hot,1\n", encoding="utf-8")
    with refused(r"(?s)runs.csv.*row 8, column 'heat': 'hot'.*Columns: \['flour'"):
        client.attach_file(path)
    assert not client._experiment.trials
    path.write_text(GERMAN, encoding="cp1252")
    assert client.attach_file(str(path)) == [0, 1, 2]
    np.testing.assert_allclose(client.summarize()[HEADER], ROWS)


def noted(*notes):
    """The clean file, with a column of notes before the results."""
    rows = (line.rpartition(",") for line in CLEAN.splitlines())
    return "".join(
        f"{a},{note},{b}\n" for (a, _, b), note in zip(rows, ["note", *notes], strict=True)
    )


STRICT = [
    (b"schemas.openxmlformats.org/%s/2006" % part, b"purl.oclc.org/ooxml/%s" % part)
    for part in (b"spreadsheetml", b"officeDocument")
]
FORMS = {
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "tabs": CLEAN.replace(",", "\t"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "declared separator": "sep=;\r\n" + GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234").replace("1250", "1.250"),
    "thousands spaces": GERMAN.replace("1234", "1\xa0234").encode("cp1252"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "title": "Trials; week 3, oven B\n\nflour,wheat\n" + CLEAN,
    "off the corner": "\n" + "".join(f",{line},\n,,,\n" for line in CLEAN.splitlines()),
    "header": " FLOUR ,Sucre\u0301,Heat (°C),Cost [€]\n" + BODY,
    "units row": "flour,sucré,heat,cost\n-,-,°C,1/m2\n" + BODY,
    "two header rows": "dough,,heat,cost\nflour,sucré,,\n" + BODY,
    "repeated header": CLEAN.replace("\n1,0", "\nflour,sucré,heat,cost\n1,0"),
    "unit in cells": CLEAN.replace("heat", "heat (°C)").replace("180", "180 °C"),
    "currency": CLEAN.replace("1234", "$1234").replace("-0", "$-0").replace(",12\n", ",$12\n"),
    "accounting": CLEAN.replace("cost", "cost ($)").replace("-0.75", "($0.75)"),
    "percent": CLEAN.replace("0.25,0.75", "25%,75 %"),
    "unused ingredient": CLEAN.replace("1,0,", "1,,"),
    "later sheet": workbook(Notes=[["cost", "is in euros"]], Runs=[HEADER, *ROWS]),
    "workbook off the corner": workbook(A=[["Runs"], [], *([None, *r] for r in [HEADER, *ROWS])]),
    "huge dimensions": rewritten(workbook(A=[HEADER, *ROWS]), (b"A1:D4", b"A1:XFD1048576")),
    "small dimensions": rewritten(workbook(A=[HEADER, *ROWS]), (b"A1:D4", b"A1:A1")),
    "strict workbook": rewritten(workbook(A=[HEADER, *ROWS]), *STRICT),
    "line break in a title": workbook(A=[[*HEADER[:2], "heat_x000D_\n(°C)", "cost"], *ROWS]),
    "frame with that line break": pd.DataFrame(ROWS, columns=[*HEADER[:3], "cost_x000D_\n(€)"]),
    "degrees in a code page": CLEAN.replace("heat", "heat (°C)").encode("cp1252"),
    "ditto marks among notes": noted("dry", '"', '"'),
    "a ditto mark above a quoted note": noted('"', '"dry, flat"', '5" tin'),
    "ditto marks side by side": noted("a,b", '","', '", "').replace("note", "note,by"),
    "notes of several lines": noted('"\ndry\n"', '",5 mm"', '"""flat"",\ndry"'),
    "frame of text": pd.read_csv(io.StringIO(GERMAN), sep=";"),
    "frame under a title": pd.read_csv(io.StringIO("Runs,,,\n" + CLEAN)),
    "frame under a short title": pd.read_csv(io.StringIO("Runs\n" + CLEAN)),
    "frame with an index": pd.DataFrame(ROWS, columns=HEADER).set_index(["heat", "flour"]),
    "frame with a copied index": pd.DataFrame(ROWS, columns=HEADER).set_index("heat", drop=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(read, form):
    content = FORMS[form]
    before = content.copy() if isinstance(content, pd.DataFrame) else None
    assert read(content) == ROWS
    if before is not None:
        pd.testing.assert_frame_equal(content, before)


FAULTS = {
    r"row 3: it has 5 cells, and the header 4": CLEAN.replace("1250.5", "1250,5"),
    r"row 2: a quote opens": 'flour,sucré,heat,cost,note\n1,0,5,1,"a\n1,0,6,2,b\n',
    r"row 3: a quote opens": noted("dry", '"flat', 'dense"'),
    r"(?s)row 3, column 'heat': '\"' is a ditto.*row 4": (
        'heat,flour,sucré,cost\n180,1,0,1\n",0,1,2\n",0.5,0.5,3\n'
    ),
    r"'split' is not a number.*'failed' if": CLEAN.replace(",12\n", ",split\n"),
    r"'\(0.75\)' may be negative or in doubt": CLEAN.replace("-0.75", "(0.75)"),
    r"row 5: this header differs": CLEAN + "sucré,flour,heat,cost\n0,1,5,1\n",
    r"row 2, column 'sucré': the value is missing": CLEAN.replace("0.25,0.75", "0.25,"),
    r"row 4, column 'cost': '#DIV/0!'": CLEAN.replace(",12\n", ",#DIV/0!\n"),
    r"row 2, column 'heat': '180 F' is not a plain": CLEAN.replace("180", "180 F"),
    r"row 2, column 'cost': '5k'": "flour,sucré,heat,cost\n1,0,5,5k\n",
    r"row 2, column 'cost': '10²'": "flour,sucré,heat,cost\n1,0,5,10²\n",
    r"row 5: it is the mean": CLEAN + "0.55,0.45,543.5,415.25\n",
    r"\['heat'\] are missing.*Found \['flour', 'sucré', 'warmth'": CLEAN.replace("heat", "warmth"),
    r"\['heat'\] appear more than once": "flour,sucré,heat (C),heat (F),cost\n1,0,0,32,1\n",
    r"'cost.1'\] may each": pd.read_csv(io.StringIO("flour,sucré,heat,cost,cost\n1,0,0,1,2")),
    r"No column is named after a metric": CLEAN.replace("cost", "cost (sd)"),
    r"No row names the columns.*Found \['0.25'": BODY,
    r"It is empty": "\n",
    r"damaged workbook \(": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(100),
    r"neither text nor": bytes(range(256)),
    r"damaged workbook": workbook(A=[HEADER, *ROWS])[:900],
    r"an archive, and no workbook": rewritten(workbook(A=[HEADER])).replace(
        b"xl/workbook", b"ab/contents"
    ),
    r"row 2, column 'heat'.*is a date": workbook(A=[HEADER, [1, 0, datetime.date(2024, 5, 1), 1]]),
    r"row 2, column 'cost': its formula has no": workbook(A=[HEADER, [1, 0, 5, "=C2*2"]]),
    r"Sheets \['A', 'B'\] all have": workbook(A=[HEADER, *ROWS], B=[HEADER, ROWS[0]]),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named(read, cause):
    with refused(cause):
        read(FAULTS[cause])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("мука", "cp1251"), ("mąka", "cp1250"), ("面粉", "gbk"), ("sucré", "mac_roman")],
)
def test_an_encoding_that_is_not_detected_can_be_given(read, name, encoding):
    content, client = f"{name};cost\n1;2\n".encode(encoding), client_of(number(0, 9, name))
    with refused("encoding='"):
        read(content, client)
    assert read(content, client, encoding=encoding) == [[1, 2]]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("температура смеси", "cp1251"), ("wysokość ciepła", "cp1250"), ("小麦粉", "cp932")],
)
def test_a_code_page_is_detected(read, name, encoding):
    assert read(f"{name};cost\n1;2\n".encode(encoding), client_of(number(0, 9, name))) == [[1, 2]]


@pytest.mark.parametrize("encoding", ["utf-8", "latin-99", "hex", 8])
def test_a_wrong_encoding_is_named(read, encoding):
    with refused("encoding="):
        read(CLEAN.encode("cp1252"), encoding=encoding)


def test_three_digits_after_a_mark(read):
    wide = client_of(number(0, 2000))
    assert read("x;cost\n1,234;1\n0,5;1\n", wide)[0] == [1.234, 1]
    assert read("x;cost\n1,234;0.5\n", wide) == [[1234, 0.5]]
    assert read("x;cost\n1.234;0,5\n", wide) == [[1234, 0.5]]
    assert read("x,cost\n1.234,1\n", wide) == [[1.234, 1]]
    assert read("x;cost\n1,234;1\n", client_of(number(0, 9))) == [[1.234, 1]]
    assert read("x;cost\n1,234;1\n", client_of(number(100, 2000))) == [[1234, 1]]
    for text in ("x;cost\n1.234;1\n", 'x,cost\n"1,234",1\n', "x;cost\n1,234;1\n0,5;1\n0.5;1\n"):
        with refused(r"row 2, column 'x'.*Write 1.2340 or 1234"):
            read(text, wide)


def percent_forms(name, *points):
    def as_percent(sheet):
        for cell in sheet["A"][1:]:
            cell.number_format = "0.0%"

    other = "x" if name.startswith("cost") else "cost"
    return (
        f"{name},{other}\n" + "".join(f"{p}%,1\n" for p in points),
        workbook(as_percent, A=[[name, other], *([p / 100, 1] for p in points)]),
    )


@pytest.mark.parametrize("total", [1, 100, 250])
def test_a_percentage_of_a_mixture_is_a_share_of_its_total(read, total):
    def as_percent(sheet):
        sheet["A2"].number_format = sheet["B2"].number_format = "0%"

    for content in (
        "flour,sucré,heat,cost\n12%,88%,5,1\n",
        "flour (%),sucré (%),heat,cost\n12,88,5,1\n",
        "dough,heat,cost\n[12% 88%],5,1\n",
        workbook(as_percent, A=[HEADER, [0.12, 0.88, 5, 1]]),
    ):
        assert read(content, bakery(total)) == [[0.12 * total, 0.88 * total, 5, 1]]


def test_the_range_decides_what_a_percentage_is(read):
    for content in percent_forms("x", 7, 60):
        assert read(content, client_of(number(0, 1))) == [[0.07, 1], [0.6, 1]]
        assert read(content, client_of(number(0, 70))) == [[7, 1], [60, 1]]
    for content in percent_forms("x", 0.5):
        with refused(r"may be 0.5 or 0.005"):
            read(content, client_of(number(0, 1)))


def test_a_percentage_of_a_metric_is_never_rescaled_in_silence(read):
    client = client_of(number(0, 9))
    for content in percent_forms("cost", 12):
        with pytest.warns(am.ManifoldWarning, match="12% as 0.12"):
            assert read(content, client) == [[1, 0.12]]
    for content in percent_forms("cost (%)", 12):
        assert read(content, client) == [[1, 12]]
    with refused("also has plain numbers"):
        read("x,cost\n1,12%\n2,15\n", client)
    client.attach_dataframe(pd.DataFrame({"x": [2], "cost": [40]}))
    with pytest.warns(am.ManifoldWarning, match="12% as 12"):
        assert read("x,cost,cost_sem\n1,12%,1%\n", client) == [[1, 12]]


@pytest.mark.parametrize(("earlier", "cell"), [(0.5, "2%"), (0.8, "0.5%"), (3, "40%")])
def test_a_percentage_that_earlier_results_leave_in_doubt_is_refused(read, earlier, cell):
    client = client_of(number(0, 9))
    client.attach_dataframe(pd.DataFrame({"x": [2], "cost": [earlier]}))
    with refused(r"may be a fraction or in percent.*'cost \(%\)'"):
        read(f"x,cost\n1,{cell}\n", client)


@pytest.mark.parametrize(
    "footer", ["Mean,0.55,0.45,543.5,415.25", "Total:,,,,1245.75", ",Measured by Ana in 2024"]
)
def test_a_footer_is_passed_over_with_a_warning(read, footer):
    table = "".join(f"run,{line}\n" for line in CLEAN.splitlines())
    with pytest.warns(am.ManifoldWarning, match=r"Rows \[5\] are passed over"):
        assert read(table + footer) == ROWS


def test_means_of_replicates_are_not_trials(read):
    client, table = client_of(number(0, 9)), "x,take,cost\n5,1,9\n2,1,1\n2,2,2\n"
    with pytest.warns(am.ManifoldWarning, match=r"Rows \[5\] are passed over"):
        assert read(table + "2,mean,1.5\n3,1,7\n", client) == [[5, 9], [2, 1], [2, 2], [3, 7]]
    with pytest.warns(am.ManifoldWarning, match=r"Rows \[5\].*read as trials"):
        assert read(table + "7,average,3\n", client)[-1] == [7, 3]
    assert len(read("x,cost\n0,0\n1,2\n2,4\n3,6\n", client)) == 4
    with refused("row 3: 'Mean' marks a summary"):
        read("run,x,cost\na,1,1\nMean,5,2\n", client)


@pytest.mark.parametrize(
    "text",
    [
        "[0.6, 0, -0.8]",
        "[0.6,0,-0.8]",
        "(.6, 0, -8e-1,)",
        "[ 0.6  0.  -0.8]",
        "array([ 0.6,  0. , -0.8], dtype=float32)",
        "tensor([0.6, 0.0, -0.8], dtype=torch.float64)",
        "[np.float64(0.6), np.float64(0.0), np.float64(-0.8)]",
        "[0.6; 0; -0.8]",
        "0,6; 0; -0,8",
        "0,6 0 -0,8",
    ],
)
def test_a_vector_in_one_cell(read, text):
    assert read(f'u,cost\n"{text}",1\n', client_of(CONFIGS["sphere"])) == [[0.6, 0, -0.8, 1]]


@pytest.mark.parametrize(
    "text", ["[[0, 1], [1, 0], [0, 0]]", "[[0. 1.]\n [1. 0.]\n [0. 0.]]", "[0 1; 1 0; 0 0]"]
)
def test_a_matrix_in_one_cell(read, text):
    assert read(f'f,cost\n"{text}",1\n', client_of(CONFIGS["stiefel"])) == [[0, 1, 1, 0, 0, 0, 1]]


@pytest.mark.parametrize("text", ["[1, 0]", "[1 ... 0]", "[1, 0, 1-1]", "[1,,0,0]", "exit()"])
def test_other_text_is_no_array(read, text):
    with refused("row 2, column 'u'"):
        read(f'u,cost\n"{text}",1\n', client_of(CONFIGS["sphere"]))


def test_choices_that_look_like_numbers_or_gaps(read):
    client = client_of(ChoiceParameterConfig("c", ["None", "NA", "01", "Saw"], "str", False))
    text = "c,cost\nNone,1\nNA,\n01,3\n saw ,4\n"
    assert read(text, client) == [["None", 1], ["NA"], ["01", 3], ["Saw", 4]]
    assert read(workbook(A=[["c", "cost"], [1, 3]]), client) == [["01", 3]]
    with refused("keep_default_na=False"):
        read(pd.read_csv(io.StringIO(text)), client)
    with refused(r"may be any of \['0?1', '0?1'\]"):
        twins = client_of(ChoiceParameterConfig("c", ["01", "1"], "str", False))
        read(pd.DataFrame({"c": [1], "cost": [1]}), twins)


def test_degrees_do_not_pass_for_radians(read):
    with refused("is in degrees"):
        read("t_0 (°),t_1 (°),cost\n90,10,1\n", client_of(am.TorusParameterConfig("t", 2)))
    assert read("t_0,t_1,cost\n90°,10°,1\n", client_of(CONFIGS["torus"])) == [[90, 10, 1]]


def test_a_sheet_by_name_or_position(read):
    content = workbook(A=[HEADER, ROWS[0]], Later=[HEADER, ROWS[1]])
    assert read(content, sheet=1) == read(content, sheet="later") == [ROWS[1]]
    assert read(workbook(Template=[HEADER], B=[HEADER, *ROWS])) == ROWS
    for sheet in (2, "Other"):
        with refused(r"no sheet .*\['A', 'Later'\]"):
            read(content, sheet=sheet)
    with refused("has no sheets"):
        read(CLEAN, sheet="A")


def test_a_formula_is_read_by_its_saved_result(read):
    content = workbook(A=[HEADER, [1, 0, 5, "=C2*2"]])

    def saved(value):
        return [(empty, b"<v>%d</v>" % value) for empty in (b"<v></v>", b"<v />", b"<v/>")]

    assert read(rewritten(content, *saved(10))) == [[1, 0, 5, 10]]
    assert read(rewritten(content, *saved(0), (b'fullCalcOnLoad="1"', b""))) == [[1, 0, 5, 0]]
    with refused("no saved result"):
        read(rewritten(content, *saved(0)))


def test_a_text_formula_needs_a_result_though_that_may_be_empty(read):
    def with_cell(cell):
        old = b'<c r="D2" t="n"><v>7</v></c>'
        content = workbook(A=[HEADER, [1, 0, 5, 7]])
        return rewritten(content, (old, cell), (b'fullCalcOnLoad="1"', b""))

    assert read(with_cell(b'<c r="D2" t="str"><f>""</f><v></v></c>')) == [[1, 0, 5]]
    for cell in (b'<c r="D2" t="str"><f>C2</f></c>', b'<c t="str"><f>C2</f></c>'):
        with refused("row 2, column 'cost': its formula has no saved result"):
            read(with_cell(cell))


@pytest.mark.parametrize("built_in", [27, 31, 36, 50, 58, 71])
def test_a_date_in_a_local_format_is_no_number(read, built_in):
    def as_date(sheet):
        sheet["D2"].number_format = "mm-dd-yy"

    content = workbook(as_date, A=[HEADER, [1, 0, 5, 45413]])
    with refused("row 2, column 'cost'.*is a date"):
        read(rewritten(content, (b'numFmtId="14"', b'numFmtId="%d"' % built_in)))


def test_merged_cells_and_hidden_rows(read):
    def hide(sheet):
        sheet.row_dimensions[3].hidden = True

    merged = workbook(lambda sheet: sheet.merge_cells("C2:C4"), A=[HEADER, *ROWS])
    assert [row[2] for row in read(merged)] == [180] * 3
    with refused("row 3, column 'cost': one result is merged"):
        read(workbook(lambda sheet: sheet.merge_cells("D2:D3"), A=[HEADER, *ROWS]))
    with pytest.warns(am.ManifoldWarning, match=r"Rows \[3\] are hidden"):
        assert read(workbook(hide, A=[HEADER, *ROWS])) == ROWS


def test_what_is_too_large_or_absent_is_refused(tmp_path):
    client, large, packed = bakery(), tmp_path / "large.csv", tmp_path / "packed.xlsx"
    with large.open("wb") as file:
        file.truncate(60_000_000)
    packed.write_bytes(workbook(A=[HEADER, *ROWS]))
    with zipfile.ZipFile(packed, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", bytes(101_000_000))
    causes = {large: "limit is 50 MB", packed: "unpacks to 101 MB", tmp_path / "no": "not exist"}
    for path, cause in (causes | {tmp_path: "not a file"}).items():
        with refused(cause):
            client.attach_file(path)
