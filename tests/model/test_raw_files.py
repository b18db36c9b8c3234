"""`--observed` files that hold raw data, gaps or tables; workbooks among them."""

import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from omc_mpi import InputError, Model
from omc_mpi.model.data.reading import Fetched
from omc_mpi.model.data.workbook import read_workbook
from omc_mpi.priors import Normal
from omc_mpi.runtime.job import resolve_model
from tests.toys import run

NAN = np.nan
FRAME = pd.DataFrame({"site": list("abc"), "y": [0.5, 0.5, 0.5]})
BY_YEAR = pd.Series([0.5, 0.5, 0.5], pd.Index([1990, 1991, 1992], name="year"), name="y")


def model_of(observed, summarize=None, missing="skip"):
    return Model(lambda theta, rng: observed, {"a": Normal()}, observed, summarize=summarize, missing=missing)


def fetched(content):
    return Fetched("data", content.encode() if isinstance(content, str) else content)


def raw(like, content, missing="skip"):
    """What `summarize` gets."""
    seen = []
    model_of(like, lambda data: seen.append(data) or 1.0, missing)._with_observed(fetched(content))
    return seen[-1]


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "1.5,,3",
        "1.5\n\n3\n",
        'y\n1.5\n""\n3\n',
        "y\n1.5\nNA\n3\n",
        "day;y\n1;1,5\n2;#N/A\n3;3\n",
        "date,y\n2024-01-01,1.5\n2024-01-02,\n2024-01-03,3\n",
        "[1.5, null, 3]",
        '{"y": [1.5, NaN, 3]}',
    ],
)
def test_gaps_in_files(text):
    np.testing.assert_array_equal(raw(np.zeros(3), text), [1.5, NAN, 3])
    np.testing.assert_array_equal(raw({"y": np.zeros(3)}, text)["y"], [1.5, NAN, 3])
    for observed in (np.zeros(3), {"y": np.zeros(3)}):
        assert model_of(observed)._with_observed(fetched(text)).observed.tolist() == [1.5, 3]
        with pytest.raises(InputError, match='missing="skip"'):
            model_of(observed, missing="refuse")._with_observed(fetched(text))


@settings(max_examples=15)
@given(st.lists(st.floats(-1e9, 1e9) | st.just(NAN), min_size=2, max_size=6).filter(lambda y: not np.isnan(y).all()))
def test_what_pandas_saves_is_read_back(values):
    frame = pd.DataFrame({"site": "north", "y": values})
    for text in (frame.to_csv(), frame.iloc[:, ::-1].to_csv(index=False, sep="\t"), frame.to_json(double_precision=15)):
        pd.testing.assert_frame_equal(raw(FRAME, text), frame, check_dtype=False)
    np.testing.assert_array_equal(raw(np.zeros(len(values)), frame.y.to_csv(index=False)), values)


@given(st.text('y site,;\t\n"0123.-NA[]{}:', max_size=30), st.sampled_from([FRAME, BY_YEAR, np.zeros(3), np.eye(2)]))
def test_any_text_is_read_or_refused(text, like):
    for summarize in (None, lambda data: 1.0):
        try:
            model_of(like.y if like is FRAME and not summarize else like, summarize)._with_observed(fetched(text))
        except InputError as error:
            assert str(error)


def test_raw_data_keep_their_kind_and_may_have_another_length():
    assert raw(np.arange(3), "n\n1\n2\n3\n4\n").tolist() == [1, 2, 3, 4] and raw([1, 2], "3 4").dtype.kind == "i"
    assert raw(np.eye(2), ",0,1\n0,1,2\n1,3,4\n2,5,6\n").tolist() == [[1, 2], [3, 4], [5, 6]]
    assert raw(BY_YEAR, "note,y,year\nx,5,2001\nx,7,2000\n").to_dict() == {2001: 5, 2000: 7}
    assert raw(BY_YEAR.to_xarray(), "year,y\n2001,5\n2000,7\n").sel(year=2000) == 7
    uneven = raw({"long": [0, 0, 0], "short": [0, 0], "n": 0}, "short,long,n\n1,2,9\n3,4\n,5\n")
    assert {name: value.tolist() for name, value in uneven.items()} == {"long": [2, 4, 5], "short": [1, 3], "n": 9}


def test_text_and_dates_in_raw_data():
    like = {"day": np.array(["2020-01-01"] * 2, "datetime64[D]"), "site": ["Омск", "Тула"], "y": [0.5, 0.5]}
    text = "day,site,y\n,,kg\n2024-01-05,Омск,1\n2024/02/01,Уфа,2\n"
    data = raw(like, text.encode("cp1251"))
    assert (str(data["day"][1]), data["site"].tolist(), data["y"].tolist()) == ("2024-02-01", ["Омск", "Уфа"], [1, 2])
    for damaged, words in [
        (text.replace("2024/02/01", "01/02/2024"), "'01/02/2024'.*no date"),
        (text.replace("2024/02/01", "45323"), "'45323'.*no date"),
        (text + "Total,,3", "line 5 seems to sum up"),
    ]:
        with pytest.raises(InputError, match=words):
            raw(like, damaged)


def test_the_labels_in_a_file_order_the_statistics(tmp_path):
    assert model_of(BY_YEAR)._with_observed(fetched("year,y\n1992,3\n1990,1\n1991,2")).observed.tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="'1990'"):
        model_of(BY_YEAR)._with_observed(fetched("year,y\n1991,1\n1992,2\n1993,3"))
    assert model_of(np.eye(2))._with_observed(fetched("1,2\n3,4")).observed.tolist() == [1, 2, 3, 4]
    xr.Dataset({"y": (("row", "column"), [[1, NAN], [3, 4]])}).to_netcdf(tmp_path / "data.nc")
    assert resolve_model(model_of(np.eye(2)), tmp_path / "data.nc").observed.tolist() == [1, 3, 4]


def test_a_posterior_gives_its_own_data_with_their_gaps(tmp_path):
    observed = pd.DataFrame({"prey": [1, NAN], "predator": [3, 4]})
    model = Model(lambda t, rng: rng.normal(t, 1, (2, 2)), {"a": Normal()}, observed, missing="skip")
    run(model, 5, 1e9, method="rejection", output=tmp_path / "run.nc")
    again = resolve_model(model._with_observed(observed.fillna(0) + 1), tmp_path / "run.nc")
    assert again.observed.tolist() == [1, 3, 4] and again.statistic_names == model.statistic_names


def test_a_workbook_is_read_like_a_table(tmp_path):
    rows = [["Survey of 2024"], [], [None, "y", "site"], [None, 1.234, "a"], [None, None, "b"], [None, 3, "c"]]
    (tmp_path / "data.xlsx").write_bytes(workbook(notes=[["Taken by boat"]], data=rows))
    model = resolve_model(model_of(FRAME, lambda data: data.set_index("site").y), tmp_path / "data.xlsx")
    assert (model.statistic_names, model.observed.tolist()) == (("a", "c"), [1.234, 3])
    statistics = read_workbook(workbook(data=[["sd", 2], ["mean", 1.5]]))
    assert model_of({"mean": 0, "sd": 0})._with_observed(fetched(statistics)).observed.tolist() == [1.5, 2]


def test_workbooks_that_cannot_be_trusted_are_refused(monkeypatch):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as members:
        members.writestr("xl/workbook.xml", "<broken")
    for content, words in [
        (workbook(first=[[1, 2]], second=[[3, 4]]), "'first', 'second' all fit"),
        (workbook(data=[[1, "=A1*2"]]), "B1.*no saved result"),
        (workbook(data=[[1, "#DIV/0!"]]), "sheet 'data', line 1, column 2"),
        (workbook(), "empty"),
        (archive.getvalue(), "not a whole workbook"),
    ]:
        with pytest.raises(InputError, match=words):
            model_of([0, 0])._with_observed(fetched(read_workbook(content)))
    content = workbook(data=[[1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"\[excel\]"):
        read_workbook(content)
