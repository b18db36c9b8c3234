"""Nothing that could be data is left out in silence: a file gives the right values, or is refused at the cause."""

import csv
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from omc_mpi import InputError
from omc_mpi.model.data.workbook import read_workbook
from omc_mpi.runtime.job import make_job, resolve_model
from tests.model.test_outputs import returning, statistics
from tests.model.test_raw_files import BY_YEAR, fetched, model_of, raw, workbook

DAYS = [0, 3, 6, 9, 12]
HEIGHTS = [171.5, 168.2, 180.9, 175.4, 162.6]
LINE = np.full(5, 0.5)
SICK_AND_MENDING = {"sick": [1, 1, 1], "mending": [1, 1, 1]}


def as_text(rows, separator=","):
    file = io.StringIO()
    csv.writer(file, delimiter=separator).writerows(rows)
    return file.getvalue()


def as_workbook(rows):
    return read_workbook(workbook(data=rows))


def read(like, content, missing="refuse"):
    return model_of(like, missing=missing)._with_observed(fetched(content)).observed.tolist()


@pytest.mark.parametrize("save", [as_text, as_workbook])
@pytest.mark.parametrize("spelling", ["{}%", "{} ± 0.2", "<{}", "{} kg", "${}", "ca. {}", "USD {}", "({})"])
def test_a_column_of_decorated_numbers_is_no_column_of_notes(spelling, save):
    cells = [spelling.format(height) for height in HEIGHTS]
    rows = [["day", "positive"], *map(list, zip(DAYS, cells, strict=True))]
    for table in (rows, [row[::-1] for row in rows]):
        for reader in (read, raw):
            with pytest.raises(InputError, match=f"line 2, column .: '{re.escape(cells[0])}'.*name it in the model"):
                reader(LINE, save(table))


@pytest.mark.parametrize("words", [(False, True), ("no", "yes"), ("FALSE", "TRUE")])
@pytest.mark.parametrize("save", [as_text, as_workbook])
def test_true_and_false_are_one_and_zero(words, save):
    outcomes = [0, 1, 1, 0, 1]
    rows = [["day", "infected"], *([day, words[outcome]] for day, outcome in zip(DAYS, outcomes, strict=True))]
    assert read({"infected": LINE}, save(rows)) == read(LINE, save([row[1:] for row in rows])) == outcomes
    with pytest.raises(InputError, match='observed={"infected"'):
        read(LINE, save(rows))


def test_words_that_may_be_results_keep_their_neighbour_from_being_fitted():
    outcomes = ["nein", "ja", "ja", "nein", "ja"]
    with pytest.raises(InputError, match="line 2, column 2: 'nein' could be a result"):
        read(LINE, as_text([["day", "infected"], *zip(DAYS, outcomes, strict=True)]))
    unordered = as_text([["height", "infected"], *zip(HEIGHTS, outcomes, strict=True)])
    with pytest.raises(InputError, match="'nein' could be a result"):
        read([0, 1, 1, 0, 0], unordered)
    assert read(LINE, unordered) == HEIGHTS


@pytest.mark.parametrize("labels", ["0-4 5-9 10-14 15-19 20+", "0h 2h 4h 8h 24h", "S1 S2 S3 S4 S5", "a b c d e"])
def test_labels_are_still_passed_over(labels):
    assert read(LINE, as_text([["class", "count"], *zip(labels.split(), DAYS, strict=True)])) == DAYS


@pytest.mark.parametrize("save", [as_text, as_workbook])
@pytest.mark.parametrize("cell", ["<0.5", "ND", "171.5*", "17l.5", "l7.5", "n.d.", "#NV", "lost"])
@pytest.mark.parametrize("like", [LINE, {"height": LINE}], ids=["unnamed", "named"])
def test_a_first_row_is_refused_as_it_would_be_lower_down(like, cell, save):
    for line in (2, 4):
        cells = ["height", *HEIGHTS]
        cells.insert(line - 1, cell)
        tables = [[[each] for each in cells], [[site, each] for site, each in zip("sabcdef", cells, strict=True)]]
        for table in tables:
            with pytest.raises(InputError, match=f"line {line}, column .: '{re.escape(cell)}' is not a finite number"):
                raw(like, save(table))


@pytest.mark.parametrize("labels", [DAYS, ["Oulu", "Turku", "Espoo", "Lahti", "Pori"], list("aabbb")])
@pytest.mark.parametrize(
    ("label", "value"),
    [("Mean", 171.7), ("SD", 7.0), ("Summe", 858.6), ("Yhteensä", 858.6), ("平均", 171.72), ("", 858.6)],
)
def test_a_row_that_sums_up_is_refused_in_any_language(labels, label, value):
    rows = [["site", "y"], *map(list, zip(labels, HEIGHTS, strict=True))]
    assert raw({"y": LINE}, as_text(rows))["y"].tolist() == HEIGHTS
    for save in (as_text, as_workbook):
        with pytest.raises(InputError, match="line 7 seems to sum up"):
            raw({"y": LINE}, save([*rows, [label, value]]))


def test_sums_show_without_a_label_and_among_statistics():
    with pytest.raises(InputError, match="line 6 seems to sum up"):
        raw(LINE, as_text([[height] for height in [*HEIGHTS, 858.6]]))
    with pytest.raises(InputError, match="line 6 seems to sum up"):
        read({"y": LINE}, "day,y\n0,1\n3,2\n6,4\n9,9\nHajonta,3.56")
    assert read([0, 0, 0], "adults,3\nyoung,4\ntotal,7") == [3, 4, 7]


def test_honest_last_rows_are_seldom_taken_for_sums():
    """The rule allows a chance of 0.002 at worst, so more than 2 of 200 would happen once in a hundred times."""
    rng = np.random.default_rng(0)
    refused = 0
    for length in rng.integers(4, 12, 100):
        for values in (rng.poisson(rng.uniform(0.5, 30), length), rng.normal(10, 5, length).round(2)):
            try:
                raw(LINE, "\n".join(map(str, values)))
            except InputError:
                refused += 1
    assert refused <= 2


@pytest.mark.parametrize(("flag", "saved", "expected"), [("1", 0, None), ("0", 0, [1, 0]), ("1", 2, [1, 2])])
def test_a_formula_that_was_never_worked_out_is_refused(flag, saved, expected):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook(data=[[1, "=A1*2"]]))) as source, zipfile.ZipFile(file, "w") as target:
        for name in source.namelist():
            text = re.sub("<v ?/>|<v></v>", f"<v>{saved}</v>", source.read(name).decode())
            target.writestr(name, text.replace('fullCalcOnLoad="1"', 'fullCalcOnLoad="1"' * int(flag)))
    if expected:
        assert read([0, 0], read_workbook(file.getvalue())) == expected
    else:
        with pytest.raises(InputError, match="B1.*no saved result"):
            read_workbook(file.getvalue())


@pytest.mark.parametrize("times", [[1990, 1991, 1992], [0.1, 0.5, 2.0], pd.date_range("2024-01-30", periods=3)])
def test_a_coordinate_or_a_column_puts_the_rows_in_order(times, tmp_path):
    series = pd.Series([1.0, 2, 3], pd.Index(times, name="time"), name="y")
    shuffled = series.iloc[[2, 0, 1]]
    shuffled.to_xarray().assign_coords(depth=5.0).to_netcdf(tmp_path / "data.nc")
    shuffled.to_csv(tmp_path / "data.csv")
    array = series.to_xarray()
    for like in (series, series.rename_axis(None), series.to_frame(), {"y": series}, array, array.to_dataset()):
        for name in ("data.nc", "data.csv"):
            assert resolve_model(model_of(like), tmp_path / name).observed.tolist() == [1, 2, 3]
    first_time = model_of(series, lambda data: data[series.index[0]])
    assert resolve_model(first_time, tmp_path / "data.nc").observed.tolist() == [1]


def test_netcdf_axes_are_matched_by_name_and_scalar_coordinates_are_passed_over(tmp_path):
    cube = xr.DataArray([[1.0, 2], [3, 4]], {"year": [1990, 1991], "species": ["prey", "predator"]}, name="n")
    cube[::-1, ::-1].T.to_netcdf(tmp_path / "cube.nc")
    assert resolve_model(model_of(cube), tmp_path / "cube.nc").observed.tolist() == [1, 2, 3, 4]
    xr.DataArray([1.0, 2], {"time": [0, 5], "depth": 5.0}, "time").to_netcdf(tmp_path / "line.nc")
    assert resolve_model(model_of([0, 0]), tmp_path / "line.nc").observed.tolist() == [1, 2]
    with pytest.raises(InputError, match="'1990'"):
        resolve_model(model_of(BY_YEAR[:2].rename_axis("time")), tmp_path / "line.nc")


def test_a_posteriors_summaries_are_no_raw_data(tmp_path):
    xr.Dataset({"observed": ("statistic", [1.0, 2])}).to_netcdf(tmp_path / "run.nc", group="observed_data")
    model = model_of(LINE, lambda data: [data.mean(), data.std()])
    assert resolve_model(model, tmp_path / "run.nc").observed.tolist() == [1, 2]


def test_a_column_serves_a_model_that_names_each_entry():
    assert read({"y[0]": 0, "y[1]": 0, "y[2]": 0}, "day,y\n0,4\n3,9\n6,5") == [4, 9, 5]


def test_replicates_cannot_share_one_draw():
    times = pd.Index([1.0, 2, 4, 8], name="time")
    observed = pd.Series(np.arange(12.0), times.repeat(3))
    for returned in (pd.Series(np.ones(4), times), dict.fromkeys([1, 2, 4, 8], 1.0)):
        with pytest.raises(InputError, match="observed has 12 under 4 labels"):
            statistics(returning(returned, observed))
    assert statistics(returning(observed, observed)) == list(range(12))


@pytest.mark.parametrize(
    "text",
    [
        "date,value,status\n2021-03-01,1,sick\n2021-03-02,2,sick\n2021-03-03,7,sick\n"
        "2021-03-01,4,mending\n2021-03-02,5,mending\n2021-03-03,6,mending",
        "status,day,n\nmending,0,4\nsick,0,1\nsick,3,2\nmending,3,5\nsick,6,7\nmending,6,6",
        ",day,status,n\n0,0,sick,1\n1,3,sick,2\n2,6,sick,7\n3,6,mending,6\n4,3,mending,5\n5,0,mending,4",
        "sick 1\nsick 2\nsick 7\nmending 4\nmending 5\nmending 6",
    ],
)
def test_long_tables(text):
    assert read(SICK_AND_MENDING, text) == [1, 2, 7, 4, 5, 6]
    assert raw(pd.DataFrame(SICK_AND_MENDING), text).to_numpy().tolist() == [[1, 4], [2, 5], [7, 6]]
    with pytest.raises(InputError, match="'sikc' is none of"):
        raw(SICK_AND_MENDING, text.replace("sick", "sikc", 1))


def test_a_long_table_must_show_which_column_has_the_values():
    text = "status,n,se\nsick,1,0.1\nsick,2,0.2\nmending,4,0.3\nmending,5,0.4"
    with pytest.raises(InputError, match="Call it 'value'"):
        raw(SICK_AND_MENDING, text)
    with pytest.raises(InputError, match="Call it 'value'"):
        raw(SICK_AND_MENDING, "status,day,n\nsick,0,ja\nsick,3,nein\nmending,0,ja\nmending,3,ja")
    assert raw(SICK_AND_MENDING, text.replace(",n,", ",value,"))["mending"].tolist() == [4, 5]


@pytest.mark.parametrize(
    "text",
    [
        "1 observations\nd0_1\td0_2\td0_3\n97 45 33\n",
        "2024 survey, 3 sites\n\nday,y\n1,97\n2,45\n3,33",
        "3\nday,y\n1,97\n2,45\n3,33",
        'y,note\n97,"two\nlines, or\n\nfour"\n45,\n33,',
        '"Counted\nby hand",y\na,97\nb,45\nc,33',
        "day,y\n-,mg/L\n1,97\n2,45\n3,33",
        "day,y\n(d),[1/m²]\n1,97\n2,45\n3,33",
        "Sample,Result\ndate,y\n2024-03-01,97\n2024-03-02,45\n2024-03-03,33",
        "site,y\n-,-\na,97\nb,45\nc,33",
    ],
)
def test_titles_units_and_cells_of_two_lines(text):
    assert read([0, 0, 0], text) == raw([0, 0], text).tolist() == [97, 45, 33]
    if "y" in text:
        assert read({"y": [0, 0, 0]}, text) == raw({"y": [0, 0]}, text)["y"].tolist() == [97, 45, 33]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('y,note\n1,"two\nlines"\nx,', "line 4, column 1: 'x'"),
        ("day,y,z\n0,1,2\n3,4\n6,5,6", "line 3 has 2 cells"),
        ("y,note\n1.5,\n2,5,\n3.5,dry", "line 3 has 3 cells"),
        ("site,y\na,1\nb,5\nSource: our own survey", "line 4: .* seems to be a note"),
        ("site,y\na,1\nb,5\n\nsite,y\na,2\nb,7", "line 5, column 2: 'y'"),
        ("sampling day y z\n0 1 2\n3 4 5", "4 names, but line 2 has 3 cells"),
        ("Survey 2024\n\na 1\nb 5\nc 4", "line 1 may be a title or data"),
        ("y\n1.5\n1.#INF\n2.5", "'1.#INF'"),
    ],
)
def test_rows_that_would_shift_or_vanish(text, words):
    with pytest.raises(InputError, match=words):
        raw({"y": LINE}, text)


def test_a_ditto_mark_swallows_no_row():
    assert raw({"y": LINE}, 'y,note\n1,dry\n5,"\n2,"\n7,wet')["y"].tolist() == [1, 5, 2, 7]


def test_the_log_shows_what_was_read(tmp_path, capsys):
    (tmp_path / "data.csv").write_text(as_text([["Survey"], ["site", "y"], *zip("abcde", HEIGHTS, strict=True)]))
    for like in (LINE, {"y": LINE}):
        make_job(model_of(like), tmp_path / "data.csv")
        logged = capsys.readouterr().err
        assert "data.csv: 5 values of 'y', 171.5 (line 3, column 2) to 162.6 (line 7, column 2)." in logged
    make_job(model_of({"y": LINE}), tmp_path / "data.csv", quiet=True)
    assert not capsys.readouterr().err


def test_blank_lines_and_rows_that_the_index_lacks_are_told_of():
    notes = []
    model = model_of(BY_YEAR)._with_observed(fetched("year,y\n1989,9\n1990,1\n1991,2\n1992,3"), notes.append)
    assert model.observed.tolist() == [1, 2, 3] and "1 of the values" in notes[0]
    model_of(LINE, np.mean)._with_observed(fetched("y\n1\n\n5"), notes.append)
    assert "blank line 3" in notes[1]


DAMAGED_CELLS = [
    "<{}",
    "< {}",
    "{}*",
    "{}%",
    "{} ± 0.2",
    "ca. {}",
    "l{}",
    "{}.1",
    "{} 7",
    "{},7",
    "{};7",
    '"{}',
    "{}#2",
]
DAMAGED_CELLS += ["ND", "BLQ", "#REF!", "inf", "yes", "lost", "see log", "x", "2024-05-01"]
LABELS = {
    "site": lambda row: "abcdefg"[row],
    "id": lambda row: f"S{row + 1}",
    "day": lambda row: row + 1,
    "date": lambda row: f"2024-03-0{row + 1}",
}


@st.composite
def good_tables(draw):
    """The rows of a file, the model's own data, and whether they are raw."""
    # They differ by far more than their rounding. Otherwise a row of means would be a good row like any other.
    wholes = draw(st.lists(st.integers(-9, 40), min_size=3, max_size=7, unique=True))
    values = [(2000 * whole + 13) / 100 for whole in wholes]
    label = draw(st.sampled_from([None, *LABELS]))
    columns = {label: [LABELS[label](row) for row in range(len(values))]} if label else {}
    columns["y"] = values
    if draw(st.booleans()):
        columns["note"] = ["dry"] * len(values)
    is_raw = draw(st.booleans())
    own = np.full(draw(st.integers(2, 8)) if is_raw else len(values), 0.5)
    titles = draw(st.sampled_from([[], [["Survey of the lake"]], [["Results"], []]]))
    units = [["kg" if name == "y" else "-" for name in columns]] * draw(st.booleans())
    top = [*titles, list(columns), *units]
    return (
        top,
        [list(row) for row in zip(*columns.values(), strict=True)],
        draw(st.sampled_from([own, {"y": own}])),
        is_raw,
    )


@st.composite
def damaged_rows(draw, rows, column):
    """One cell is spoilt, one row is spoilt, or a row that is no data is put in."""
    rows = [list(row) for row in rows]
    at = draw(st.integers(0, len(rows) - 1))
    total = sum(row[column] for row in rows)
    match draw(st.sampled_from(["cell", "cell", "any cell", "row", "note", "summary"])):
        case "cell":
            rows[at][column] = draw(st.sampled_from(DAMAGED_CELLS)).format(rows[at][column])
        case "any cell":
            anywhere = draw(st.integers(0, len(rows[at]) - 1))
            rows[at][anywhere] = draw(st.sampled_from(DAMAGED_CELLS)).format(rows[at][anywhere])
        case "row":
            rows[at] = [draw(st.sampled_from(["ND", "lost", "<0.5"]))] * len(rows[at])
        case "note":
            rows.insert(at + 1, ["moved to the new site"])
        case "summary":
            summary = [draw(st.sampled_from(["Mean", "Totaal", "合計", ""])), ""]
            summary[column] = draw(st.sampled_from([total, total / len(rows)]))
            rows.append(summary[: column + 1])
    return rows


def values_in(rows, separator, like, is_raw, missing):
    by_hand = "\n".join(separator.join(map(str, row)) for row in rows)  # No quotes hold a damaged cell together.
    content = as_workbook(rows) if separator == "xlsx" else by_hand
    if not is_raw:
        return read(like, content, missing)
    data = raw(like, content, missing)
    return (data["y"] if isinstance(data, dict) else data).tolist()


@settings(max_examples=200)
@given(good_tables(), st.sampled_from([*",,,;;\t\t  ", "xlsx"]), st.sampled_from(["refuse", "skip"]), st.data())
def test_one_damage_gives_the_same_data_or_a_refusal(table, separator, missing, data):
    top, rows, like, is_raw = table
    column = next(row for row in top if "y" in row).index("y")
    values = [row[column] for row in rows]
    try:
        assert values_in(top + rows, separator, like, is_raw, missing) == values
    except InputError as error:  # The only doubts that a good file may raise.
        assert re.search("seems to sum up", str(error)) and is_raw
    try:
        found = values_in(top + data.draw(damaged_rows(rows, column)), separator, like, is_raw, missing)
    except InputError:
        return
    assert found == values
