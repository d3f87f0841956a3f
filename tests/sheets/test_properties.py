"""Any text or table gives the right result or a `ManifoldInputError`, quickly. All is seeded."""

import csv
import datetime
import io
import math
import random
import time
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from ax import RangeParameterConfig

import ax_manifold as am
from ax_manifold.sheets.array_text import read_array
from ax_manifold.sheets.cells import read_number
from ax_manifold.sheets.files import read_file
from ax_manifold.sheets.frames import read_frame
from ax_manifold.sheets.headers import Names
from ax_manifold.sheets.titles import labels_of
from tests.client.test_files import workbook
from tests.helpers import COUNT, TOOL, make_client

pytestmark = pytest.mark.filterwarnings("ignore::ax_manifold.ManifoldWarning")

TITLES = ["water", "oil", "heat", "count", "tool", "foam"]
PIECES = [
    *"0123456789.,;'\" \t\n-+eE%()[]{}$°#=/_\0\xa0²½٣\N{MINUS SIGN}",
    *("nan", "inf", "1e999", "array(", "mean", "total", "mix", "foam_sem", "trial_status", "saw"),
    *TITLES,
]
ODD_CELLS = [
    *(None, math.nan, math.inf, pd.NA, pd.NaT, True, 10**400, 1e308, -1e308, 1j, b"1", "", "-"),
    *(Decimal("1.5"), Decimal("NaN"), datetime.date(2024, 5, 1), [], [1, 2], [[1], [2, 3]], {}),
    *(np.ones(2), np.array(3.0), np.array(["a", "b"]), (60, 40), "9" * 500, "[" * 2000),
]


@pytest.fixture(scope="module")
def client():
    mix = am.SimplexParameterConfig("mix", 2, component_names=TITLES[:2], total=100)
    return make_client([mix, RangeParameterConfig("heat", (0, 5000), "float"), COUNT, TOOL], "foam")


@pytest.fixture
def read(client, tmp_path):
    """The rows of a frame or of a file's content, or None if it is refused."""
    with client._store.reading() as study:
        history = study.history()

    def rows(content, **options):
        start, path = time.process_time(), tmp_path / "runs"
        try:
            names = Names(history, **options)
            if isinstance(content, pd.DataFrame):
                found = read_frame(names, content)
            else:
                path.write_bytes(content)
                found = read_file(names, path, None)
        except am.ManifoldInputError:
            return None
        finally:
            assert time.process_time() - start < 2
        return [
            [(row.parameters | row.outcomes).get(name) for name in TITLES] for row in found.rows
        ]

    return rows


def noise(rng, most=8):
    return "".join(rng.choices(PIECES, k=rng.randint(0, most)))


def trials(rng):
    return [
        [
            water := rng.randint(0, 200) / 2,
            100 - water,
            round(rng.uniform(0, 5000), rng.randint(0, 3)),
            rng.randint(1, 9),
            rng.choice(TOOL.values),
            round(rng.gauss(0, 10 ** rng.randint(0, 5)), rng.randint(0, 4)),
        ]
        for _ in range(rng.randint(1, 6))
    ]


def spelled(number, mark, thousands):
    return f"{number:,}".translate(str.maketrans({",": thousands, ".": mark}))


def as_typed(rng, rows):
    """The table in one of the ways in which people write it."""
    mark, thousands = rng.choice([(".", ""), (",", ""), (".", ","), (",", "."), (",", " ")])
    restyle = rng.choice([str, str.upper, str.title, " {} ".format])
    header = [restyle(title) + rng.choice(["", " (g)", " [mm]"]) for title in TITLES] + ["Notes"]
    body = [
        [restyle(c) if isinstance(c, str) else spelled(c, mark, thousands) for c in (*row, "fine")]
        for row in rows
    ]
    order = rng.sample(range(len(header)), len(header))
    table = [[row[at] for at in order] for row in [header, *body]]
    table.insert(rng.randint(1, len(table)), rng.choice([[""] * len(header), table[0]]))
    return [["Week 3"], []][: rng.randint(0, 2)] + table


def as_text(rng, table):
    csv.writer(text := io.StringIO(), delimiter=rng.choice(",;\t|")).writerows(table)
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))


def test_a_written_number_has_its_value_among_its_readings():
    rng = random.Random(0)
    for _ in range(3000):
        value = round(rng.gauss(0, 10 ** rng.randint(0, 9)), rng.randint(0, 4))
        mark = rng.choice(".,")
        text = spelled(value, mark, rng.choice(["", " ", "'", ".,".replace(mark, "")]))
        assert read_number(text)[mark == ","] == value, text


def test_any_text_is_refused_or_read_as_python_would():
    rng, compared = random.Random(0), 0
    for _ in range(20_000):
        text = noise(rng, 4)
        try:
            expected, found = float(text), read_number(text)
        except ValueError:
            continue
        assert found.unit or found.with_point == expected, text
        compared += 1
    assert compared > 500


def test_a_printed_array_is_read_back_and_a_damaged_one_keeps_its_shape():
    rng = random.Random(0)
    for _ in range(1000):
        shape = rng.choice([(2,), (5,), (2, 2), (3, 2)])
        array = np.reshape([round(rng.gauss(0, 9), 2) for _ in range(math.prod(shape))], shape)
        text = rng.choice([str, repr, lambda a: str(a.tolist()), lambda a: str(list(a))])(array)
        assert np.array_equal(read_array(text, shape, None), array), text
        at = rng.randrange(len(text))
        try:
            damaged = read_array(text[:at] + noise(rng, 2) + text[at + 1 :], shape, None)
        except ValueError:
            continue
        assert damaged.shape == shape


def test_every_column_has_a_label_of_its_own():
    rng = random.Random(0)
    for _ in range(2000):
        titles = ["a", *rng.choices(["a", "a.1", "a.2", "a.1.1", "b", None], k=6)]
        labels = labels_of(titles)
        assert len(set(labels)) == len(titles), titles
        assert all(labels[titles.index(title)] == title for title in titles if title), titles


def test_a_table_in_any_style_is_read_rightly_or_refused(read):
    rng, refusals = random.Random(0), 0
    for _ in range(300):
        rows = trials(rng)
        table = as_typed(rng, rows)
        form = rng.choices(["text", "frame", "workbook"], [6, 3, 1])[0]
        if form == "text":
            found = read(as_text(rng, table))
        else:
            found = read(pd.DataFrame(table) if form == "frame" else workbook(A=table))
        assert found in (rows, None), table
        refusals += found is None
    assert refusals < 15  # where 1,234 may be either


def test_one_odd_cell_changes_no_other_row(read):
    rng = random.Random(0)
    for _ in range(400):
        rows = trials(rng)
        cells, row = np.array(rows, dtype=object), rng.randrange(len(rows))
        cells[row, rng.randrange(len(TITLES))] = rng.choice([noise(rng, 3), rng.choice(ODD_CELLS)])
        found = read(pd.DataFrame(cells, columns=TITLES, dtype=object))
        if found is not None:
            assert found[:row] + found[row + 1 :] == rows[:row] + rows[row + 1 :], cells


def test_a_damaged_file_gives_valid_trials_or_is_refused(read):
    rng, accepted = random.Random(0), 0
    for _ in range(400):
        table = as_typed(rng, trials(rng))
        content = bytearray(workbook(A=table) if rng.random() < 0.1 else as_text(rng, table))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.randint(0, 3)] = rng.choice([noise(rng, 2).encode(), b"\xff"])
        for water, oil, heat, count, tool, _ in read(bytes(content)) or ():
            assert water + oil == pytest.approx(100) and math.isfinite(heat)
            assert type(count) is int and tool in TOOL.values
            accepted += 1
    assert accepted > 50


def test_any_frame_and_any_arguments_are_read_or_refused(client, read):
    rng, accepted = random.Random(0), 0
    for _ in range(500):
        rows, titles = trials(rng), [*TITLES, rng.choice([*TITLES, "mix", "again", None, 3, (1,)])]
        cells = np.array([[*row, row[-1]] for row in rows], dtype=object)
        for _ in range(rng.randint(0, 2)):
            cells[rng.randrange(len(rows)), rng.randrange(len(titles))] = rng.choice(ODD_CELLS)
        frame, name = pd.DataFrame(cells, columns=titles, dtype=object), rng.choice(titles)
        options = [{}, {"columns": {titles[-1]: name}}, {"defaults": {name: rng.choice(ODD_CELLS)}}]
        accepted += read(frame, **rng.choice(options)) is not None
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # NumPy's
            warnings.simplefilter("ignore", am.ManifoldWarning)
            try:
                client.get_next_trials(0, candidates=frame)
            except am.ManifoldInputError:
                continue
    assert 30 < accepted < 400


@pytest.mark.parametrize(
    "piece", ["1", "1,", "1 ", "(", "[", "a (", "(a)", "a1", '"', "%", " ", "foam ", "array("]
)
def test_a_long_cell_takes_no_long_time(read, piece):
    long, row = piece * 20_000 + "x", [60, 40, 5, 3, "saw", 7]
    assert read(pd.DataFrame([[*row, 1]], columns=[*TITLES, long])) == [row]
    assert read(pd.DataFrame([row, [long] * 5 + [7]], columns=TITLES)) is None
    assert read(pd.DataFrame([[long, *row[2:]]], columns=["mix", *TITLES[2:]])) is None
    assert read(pd.DataFrame([[*row[:5], long], row], columns=TITLES)) is None
