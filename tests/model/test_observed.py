"""Observed statistics from files as people save them: the right values, or a message with the line and the cause."""

import io
import json

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import omc_mpi
from benchmarks.support.launching import ROOT, python
from omc_mpi.model.data import reading
from omc_mpi.model.data.observation import Observation
from omc_mpi.runtime.job import fetch_observed, resolve_model

VALUES = [15.0, -0.25]
NAMED = {"mean": 0, "spread": 0}
UNNAMED = [0, 0]
SERIES = {"prey": [0, 0], "predator": [0, 0]}


def read(content, wanted, note=lambda text: None):
    """`wanted` is the model's own `observed`."""
    if isinstance(content, str | bytes):
        content = reading.Fetched("data.txt", content.encode() if isinstance(content, str) else content)
    return reading.observation_from(content, Observation(wanted, None, skips=False), note).values.tolist()


def read_file(path, wanted):
    return read(fetch_observed(path), wanted)


@pytest.mark.parametrize("wanted", [NAMED, UNNAMED])
@pytest.mark.parametrize(
    "text",
    [
        "15,-0.25",
        "15\r-.25\r",
        "  1.5D+01   -2.5d-1  \n",
        "15\t−0.25",
        "15.0,\t-0.25",
        "15;-0,25;\n;;\n",
        "15,0\t-0,25",
        '"15,0"\n"-0,25"',
        "sep=|\n15|-0.25",
        "mean,spread\n\n15,-0.25\n\n",
        "data_1,data_2\n15,-0.25\n",
        "Run 3, of 2024\n\nmean,spread\n15,-0.25",
        "Run 3\n15 -0.25",
        "Exported,2024-05-01\nRows,1\nmean,spread\n15,-0.25",
        "# by hand\nvalue\n15  # first\n\n-0.25\n% the end",
        "# mean spread\n1.5e+01 -2.5e-01",
        "name,value\nmean,15\nspread,-0.25",
        "mean 15 kg\nspread -0.25 kg",
        "mean = 15\nspread = -0.25",
        "value;name\n15;mean\n-0,25;spread",
        "Wert\n15,0\n-0,25",
        "year,count\n1990,15\n1991,-0.25",
        ",mean,spread\n0,15,-0.25",  # The next five are pandas'.
        "0,1\n15,-0.25",
        ",0,1\n0,15,-0.25",
        ",0\n0,15\n1,-0.25",
        "   mean  spread\n0    15   -0.25",
        '"","mean","spread"\n"1",15,-0.25',  # And these are R's.
        '"mean" "spread"\n"1" 15 -0.25',
        "[1] 15.00 -0.25",
        "[15, -0.25]",
        "[[15], [-0.25]]",
        '{"observed": [[15, "-0.25"]]}',
        '{"data_2": -0.25, "data_1": 15}',
    ],
)
def test_forms_of_the_same_two_values(text, wanted):
    assert read(text, wanted) == VALUES


@pytest.mark.parametrize(
    "text",
    [
        "SPREAD , Mean\n-0.25,15",
        "site,spread,note,mean\nA 1,-0.25,n/a,15",
        "spread,mean\nkg,kg\n-0.25,15",
        "'spread' 'mean'\n-0.25 15",
        "# spread,mean\n-0.25 15",
        "spread,-0.25\nother,7\nmean,15",
        ",name,value\n0,spread,-0.25\n1,mean,15",
        '{"Spread": -0.25, "site": "A", "mean": 15}',
        '[{"spread": -0.25, "mean": 15}]',
        '{"spread": {"0": -0.25}, "mean": {"0": 15}}',
        '{"observed": {"spread": -0.25, "mean": 15}}',
    ],
)
def test_names_decide_the_order(text):
    assert read(text, NAMED) == VALUES


@pytest.mark.parametrize(
    "text",
    [
        "step,predator,prey\n1,3,1\n2,4,2",
        "predator,3,4\nprey,1,2",
        "predator[1],predator[0],prey[0],prey[1]\n4,3,1,2",
        '{"predator": [3, 4], "prey": [1, 2]}',
        '[{"predator": 3, "prey": 1}, {"predator": 4, "prey": 2}]',
        "1 2 3 4",
    ],
)
def test_series_are_read_by_name(text):
    assert read(text, SERIES) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("names", "text"),
    [
        (("N", "n"), "n,N\n-0.25,15"),
        (("0.25", "0.75"), "0.75,0.25\n-0.25,15"),
        (("1990", "1991"), "year,count\n1991,-0.25\n1990,15"),
        (("log mean", "mean log"), "mean log -0.25\nlog_mean 15"),
        (("größe", "höhe"), "HÖHE;Größe\n-0,25;15".encode("cp1252")),
        (("μ", "σ"), "σ,μ\n-0.25,15".encode("cp1253")),
        (("a", "b"), "b;a\n–0,25;15".encode("cp1250")),
    ],
)
def test_awkward_names(names, text):
    assert read(text, dict.fromkeys(names, 0)) == VALUES


@pytest.mark.parametrize("text", ["1.234,5;2", "1\u00a0234,5;2", '"1,234.5",2', "1'234.5 2", "1234,500;2,000"])
def test_thousands_that_can_be_told_from_decimals(text):
    assert read(text, UNNAMED) == [1234.5, 2]


@pytest.mark.parametrize(
    ("text", "wanted", "message"),
    [
        ("", UNNAMED, "no numbers"),
        ("a,b\n", UNNAMED, "line 1 .* no numbers"),
        ("a,b,c\n1,2,3", UNNAMED, "line 2: found 3 values .* the model has 2"),
        ("10,5", [0], "line 1: found 2 values.* If 10,5 is one number"),
        ("1,5\n2,5", UNNAMED, "If 1,5 is one number"),
        ("Title\n1,5\n2,7", UNNAMED, "If 1,5 is one number"),
        ("1,500\t2", UNNAMED, "line 1, column 1: '1,500' is ambiguous"),
        ("0,25;1.500", UNNAMED, "column 2: '1.500' is ambiguous"),
        ("1\n\nNaN", UNNAMED, "line 3, column 1: 'NaN' is not a finite number"),
        ("1\n#N/A\n2", UNNAMED, "line 2, column 1: '#N/A'"),
        ("1,,2", UNNAMED, "column 2: the value is missing"),
        ("1,x,2", UNNAMED, "column 2: 'x'"),
        ("1\n2\nTotal,3", UNNAMED, "line 3"),
        ("1,1e999", UNNAMED, "too large"),
        ("1,10²", UNNAMED, "'10²'"),
        ("1,1_000", UNNAMED, "'1_000'"),
        ("a,b\n1,2\n3,4", [0] * 4, "lines 2 to 3: a table of 2 rows and 2 columns"),
        ("x1,x10,x2,x3,x4,x5,x6,x7,x8,x9\n" + "1," * 10, [0] * 10, "line 1: .* out of order"),
        ("t,prey,predator\n2,2,4\n1,1,3", SERIES, "out of order"),
        ("prey,predator\n1,3", SERIES, "line 1: 'prey' has 1 value, but the model has 2"),
        ("mean,sd\n1,2", NAMED, "line 1: the model's statistic 'spread' is missing"),
        ("sd,average\n1,2", NAMED, "line 1: the names 'sd', 'average' are not the model's"),
        ("2,sd\n1,average", NAMED, "are not the model's"),
        ("mean,Mean,spread\n1,2,3", NAMED, "'mean' is given twice"),
        ("mean,spread\n1,5,2,5", NAMED, "line 1 has 2 names"),
        ("mean,\nspread,2", NAMED, "line 1, column 2: the value is missing"),
        ("# first the spread, then the mean, in kg\n1,2", NAMED, "another order"),
        ("1 # spread\n2 # mean", NAMED, "another order"),
        ('{"a": 1, "b": 2}', UNNAMED, "does not name its statistics"),
        ('{"mean": 1, "mean": 2}', NAMED, "given twice"),
        ('{"mean": 1,\n"spread": }', NAMED, "line 2, column 11: not valid JSON"),
        ("[1, true]", UNNAMED, r"entry\[1\] is True"),
        ("[[1, 2], [3, 4]]", [0] * 4, "a table of 2 rows and 2 columns"),
        pytest.param("[" * 100_000, UNNAMED, "nested too deeply", id="deep"),
        (b"\x01\x02\x03", UNNAMED, "not text"),
    ],
)
def test_refusals_name_the_place_and_the_cause(text, wanted, message):
    with pytest.raises(omc_mpi.InputError, match=f"data.txt: .*{message}"):
        read(text, wanted)


@pytest.mark.parametrize(
    ("text", "remark"),
    [("b,a\n1.5,2.25", "file's order: 'b', 'a'"), ("1.500;2.250", "decimal point"), ("x1;x2\n1.5;2.250", None)],
)
def test_what_rests_on_custom_is_said(text, remark):
    notes = []
    assert read(text, UNNAMED, notes.append) == [1.5, 2.25]
    assert [remark in note for note in notes] == ([True] if remark else [])


@settings(max_examples=200)
@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    form=st.sampled_from([",", ", ", ";", "\t", "  ", "decimal comma"]),
    spelling=st.sampled_from([repr, lambda x: f"{x:.17E}".replace("E", "D"), lambda x: repr(x).replace("-", "−")]),
    layout=st.sampled_from(["row", "column", "header", "labels"]),
    preamble=st.sampled_from(["", "# a note, of 3 words\n", "Data of the spring survey 2024\n\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    shuffling=st.randoms(),
)
def test_any_saved_form_gives_the_same_bits(values, form, spelling, layout, preamble, line_end, encoding, shuffling):
    names = ("mean", "σ", "lag_one", "max", "größe")[: len(values)]
    cells, separator = list(map(spelling, values)), form
    if form == "decimal comma":
        cells, separator = [cell.replace(".", ",") for cell in cells], ";"
    pairs = shuffling.sample(list(zip(map(str.upper, names), cells, strict=True)), len(values))
    rows = {"row": [cells], "column": [[cell] for cell in cells], "header": zip(*pairs, strict=True), "labels": pairs}
    text = preamble + "".join(separator.join(row) + separator * (separator == ";") + "\n" for row in rows[layout])
    assert read(text.replace("\n", line_end).encode(encoding), dict.fromkeys(names, 0)) == values


PIECES = st.sampled_from([*'019,,;;\t  \n\n\n.-e#"[]{}:=', "mean", "spread", "prey", "predator", "nan", "1.5", "x1"])


@settings(max_examples=400)
@given(st.lists(PIECES).map("".join) | st.text() | st.binary(), st.sampled_from([[0], NAMED, UNNAMED, SERIES]))
def test_anything_is_either_read_whole_or_refused(content, wanted):
    try:
        values = read(content, wanted)
    except omc_mpi.InputError:
        return
    assert len(values) == Observation(wanted, None, skips=False).size and np.isfinite(values).all()


@pytest.mark.parametrize(
    "array",
    [
        np.array(VALUES, ">f4"),
        np.array([VALUES]).T,
        np.array([(-0.25, 15)], [("spread", "f8"), ("mean", "i4")]),
    ],
)
def test_npy(array, tmp_path):
    np.save(tmp_path / "data.npy", array)
    assert read_file(tmp_path / "data.npy", NAMED) == VALUES


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    "dataset",
    [
        xr.Dataset({"y": ("time", VALUES)}, {"time": [1990, 2000]}),
        xr.Dataset({"spread": -0.25, "site": "A", "mean": 15}),
        xr.Dataset({"y": ("name", VALUES[::-1])}, {"name": ["spread", "mean"]}),
    ],
)
def test_netcdf(dataset, kind, tmp_path):
    dataset.to_netcdf(tmp_path / "data.nc", format=kind)
    assert read_file(tmp_path / "data.nc", NAMED) == VALUES


def test_labels_of_arrays_in_memory_are_kept():
    labelled = xr.DataArray(VALUES[::-1], {"name": ["spread", "mean"]})
    for observed in (labelled, labelled.to_series(), xr.DataArray(VALUES, {"time": [0.5, 7.0]})):
        assert read(observed, NAMED) == VALUES


def _npy_header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return file.getvalue()


def _netcdf_variable(path, length):
    with netCDF4.Dataset(path, "w") as root:
        root.createDimension("n", length)
        root.createVariable("y", "f8", "n", chunksizes=[2])[0] = 1.0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.mkdir(), "directory"),
        (lambda path: np.save(path, np.array([{}, 1], object)), "pickled"),
        (lambda path: np.save(path, np.array([1j, 1])), "1j"),
        (lambda path: path.write_bytes(_npy_header((2,))), "not a whole .npy"),
        (lambda path: path.write_bytes(_npy_header((10**12,))), "the limit is 1,000,000 values"),
        (lambda path: path.write_bytes(b"PK\x03\x04"), "workbook"),
        (lambda path: path.write_bytes(b"\x89HDF\r\n"), "not a whole netCDF"),
        (lambda path: path.write_bytes(b"1" * (reading.MAX_BYTES + 1)), "larger than 16 MiB"),
        (lambda path: path.write_bytes(b"1\n" * 1_000_001), "more than 1,000,000 lines"),
        (lambda path: path.write_bytes(b"1," * 200_000), "more than 100,040 cells"),
        (lambda path: _netcdf_variable(path, 2), r"entry\[1\] is missing"),
        (lambda path: _netcdf_variable(path, 10**11), "more than 1,000,000 values"),
    ],
)
def test_files_that_cannot_be_used(make, message, tmp_path):
    make(tmp_path / "data.npy")
    with pytest.raises(omc_mpi.InputError, match=f"data.npy: .*{message}"):
        read_file(tmp_path / "data.npy", UNNAMED)


def test_sample_takes_a_path_numbers_or_a_mapping(tmp_path):
    priors = dict.fromkeys("ab", omc_mpi.priors.Normal(0, 30))
    model = omc_mpi.Model(lambda theta, u: theta + u, priors, {"mean": 0, "spread": 1}, u_dim=2, vectorized=True)
    (tmp_path / "data.json").write_text(json.dumps(VALUES))
    options = {"particles": 20, "epsilon": 0.1, "quiet": True}
    first = omc_mpi.sample(model, observed=VALUES, output=tmp_path / "first.nc", **options)
    assert first.mean() == pytest.approx(np.array(VALUES) - 0.5, abs=0.1)
    for observed in (tmp_path / "data.json", str(tmp_path / "first.nc"), {"spread": -0.25, "mean": 15}):
        assert np.array_equal(omc_mpi.sample(model, observed=observed, **options).theta, first.theta)
    assert model.observed.tolist() == [0, 1]


def test_a_table_of_series_replaces_a_built_in_observation():
    table = ROOT / "omc_mpi" / "problems" / "data" / "lotka-volterra-observed.csv"
    assert np.array_equal(resolve_model("lotka-volterra", table).observed, resolve_model("lotka-volterra").observed)


def test_only_rank_zero_reads_the_file(tmp_path):
    xr.Dataset({"y": 4.0}).to_netcdf(tmp_path / "data.nc")
    script = (
        "import sys, omc_mpi; from mpi4py import MPI;"
        "posterior = omc_mpi.sample('exponential', observed='data.nc', particles=20, quiet=True);"
        "seen = MPI.COMM_WORLD.gather((posterior.observed.tolist(), 'netCDF4' in sys.modules)); seen and print(seen)"
    )
    result = python("-c", script, cwd=tmp_path, ranks=2)
    assert result.stdout.strip() == "[([4.0], True), ([4.0], False)]", result.stderr
