"""Extras of any shape and name join the file, the table, the exports and the plots."""

import csv
import io
import json

import numpy as np
import pytest

import omc_mpi
from omc_mpi.cli.main import main
from omc_mpi.results.tables.summary import summarise
from omc_mpi.results.tables.table import result_table
from tests.posteriors import made_up

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

THETA = np.random.default_rng(0).normal(size=(400, 2))
WEIGHTS = np.exp(THETA[:, 1] / 3) * (np.arange(400) > 9)
A = THETA[:, 0]
EXTRAS = {
    "twice": 2 * A,
    "county": A[:, None] + np.arange(85),
    "grid": A[:, None, None] * np.arange(6).reshape(2, 3),
    "positive": 1.0 * (A > 0),
    "gappy": np.where(A > 0, A, -np.inf),
    "never": np.full(400, np.nan),
}


def with_extras(extras=EXTRAS, names=("a", "b")):
    return made_up(THETA, WEIGHTS, names, extras=extras)


def saved(posterior, folder):
    posterior.save(folder / "run.nc")
    return str(folder / "run.nc")


def test_the_file_gives_them_back_and_arviz_draws_them_with_theta(tmp_path):
    path = saved(with_extras(), tmp_path)
    extras = omc_mpi.load(path).extras
    assert list(extras) == list(EXTRAS)
    np.testing.assert_equal(extras, EXTRAS)
    draws = pytest.importorskip("arviz").from_netcdf(path).posterior
    assert draws["grid"].dims == ("chain", "draw", "grid_dim_0", "grid_dim_1") and draws["positive"].dtype == int
    assert np.array_equal(draws["twice"], 2 * draws["a"]) and np.array_equal(draws["county"][..., 7], draws["a"] + 7)


def test_awkward_names_stay_text_and_displace_no_parameter(tmp_path, capsysbinary):
    names = [
        "=1+1",
        "a_b",
        "a/b ",
        "$R_0$",
        "R₀",
        "draw",
        "particle",
        "weight",
        "x",
        "x_dim_0",
        "two\nlines",
        "y" * 300,
    ]
    extras = {name: A + number for number, name in enumerate(names)} | {"x": THETA}
    posterior = with_extras(extras, names=("a/b", "b"))
    path = saved(posterior, tmp_path)
    np.testing.assert_equal(omc_mpi.load(path).extras, extras)
    assert posterior.to_xarray()["posterior"]["a_b"].long_name == "a/b"
    assert main(["export", path]) == 0
    header = next(csv.reader(io.StringIO(capsysbinary.readouterr().out.decode("utf-8-sig"))))
    assert header[2] == "'=1+1" and {"R₀", "weight", "weight_", "x[1]", "two\nlines"} <= set(header)


def test_figures_are_weighted_and_leave_out_what_is_not_finite():
    report = json.loads(json.dumps(summarise(with_extras()), allow_nan=False))
    extras = report["extras"]
    for figure in ("mean", "sd", "mean_mcse"):
        assert extras["twice"][figure] == pytest.approx(2 * report["parameters"]["a"][figure])
    assert extras["gappy"]["mean"] == pytest.approx(np.average(A[A > 0], weights=WEIGHTS[A > 0]))
    assert extras["positive"]["probabilities"]["1"] == pytest.approx(np.average(A > 0, weights=WEIGHTS))
    assert extras["never"]["mean"] is None and {"county[84]", "grid[1,2]"} <= set(extras)


def test_many_values_do_not_flood_the_table():
    table = result_table(with_extras())
    assert all(f"\n{name} " in table for name in ("twice", "county[2]", "grid[1,2]", "never"))
    assert "county[3]" not in table and "82 values of 'county'" in table
    assert len(result_table(with_extras({f"x{number}": A for number in range(500)})).splitlines()) < 45


def test_exported_rows_keep_theta_and_extras_together(tmp_path, capsys):
    path = saved(with_extras(), tmp_path)
    for options in ([], ["--draws", "50"]):
        assert main(["export", path, *options]) == 0
        for row in csv.DictReader(io.StringIO(capsys.readouterr().out)):
            assert float(row["twice"]) == 2 * float(row["a"])
            assert (row["gappy"], row["positive"]) in [(row["a"], "1"), ("", "0")]
    assert main(["export", path, "--draws", "50", "--distinct"]) == 0
    output = capsys.readouterr()
    assert output.out.startswith("a,b\n") and "leaves them out" in output.err


def test_the_corner_plot_takes_the_few_and_the_forest_plot_the_many():
    posterior = with_extras()
    assert [axes.get_xlabel() for axes in posterior.plot().axes[-5:]] == ["a", "b", "twice", "positive", "gappy"]
    assert [axes.get_title() for axes in posterior.plot(kind="forest").axes] == ["county", "grid"]
    (axes,) = posterior.plot(parameters=["county"]).axes
    assert axes.get_yticklabels()[84].get_text() == "county[84]"
    assert axes.lines[0].get_xdata() == pytest.approx(posterior.quantile(0.5)[0] + np.arange(85))
    with pytest.raises(omc_mpi.InputError, match="no finite value"):
        posterior.plot(parameters=["never"])


@pytest.mark.parametrize("kind", ["corner", "forest"])
def test_awkward_extras_are_drawn(kind):
    extras = {"constant": np.full(400, 0.1), "high": np.where(A > 2, A, np.nan), "low": np.where(A < 0, A, np.inf)}
    extras["nearly"] = (A + 0.3) - A
    with_extras(extras).plot(kind=kind, parameters=list(extras)).draw_without_rendering()


@pytest.mark.long
def test_the_command_draws_a_forest_only_where_it_adds_something(tmp_path, capsys):
    for extras, has_forest in [({"twice": 2 * A}, False), ({"county": EXTRAS["county"]}, True)]:
        assert main(["plot", saved(with_extras(extras), tmp_path)]) == 0
        assert (tmp_path / "run-forest.png").exists() == has_forest


def test_arrays_crowd_no_single_number_out_of_the_table():
    theta = np.random.default_rng(0).normal(size=(50, 1))
    arrays = {name: theta + np.arange(12) for name in "abc"}
    table = result_table(made_up(theta, extras=arrays | {"half_life": theta[:, 0]}))
    assert "\nhalf_life " in table and "\nb[11] " in table and "Not shown: 9 values of 'c'." in table
