"""Data with axes: a panel for each series, on its own coordinates, and a verdict on each as a whole."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import omc_mpi
from omc_mpi.priors import Normal
from omc_mpi.results.checks.predictive import FALSE_ALARMS
from omc_mpi.results.data_form import DataForm
from omc_mpi.results.tables.table import result_table
from tests.results.test_plots import labelled
from tests.results.test_predictive import checked, named

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

HOURS = [0.5, 1.0, 4.0, 24.0]
VALUES = np.arange(8.0).reshape(2, 4)
DAYS = pd.date_range("2024-03-01", periods=4, tz="Europe/Paris")
EPIDEMIC = 40 * np.exp(-((np.arange(30) - 15) ** 2) / 30)


def panels(observed, **keywords):
    """By each panel's name: its axis, and where it shows which observed values."""
    model = omc_mpi.Model(lambda theta, rng: observed, {"a": Normal()}, observed, **keywords)
    simulations = np.random.default_rng(0).normal(model.observed, 1, (30, len(model.observed)))
    posterior = checked(model.observed, simulations, statistic_names=model.statistic_names)
    posterior = omc_mpi.Posterior(**vars(posterior) | {"_data_form": DataForm.of(model)})
    return {
        axes.get_ylabel(): (axes.get_xlabel(), *(list(each) for each in labelled(axes, "observed").get_data()))
        for axes in posterior.plot(kind="predictive").axes
    }


def test_each_row_of_a_table_has_a_panel():
    assert panels(VALUES) == {f"observed[{row}, :]": ("position", [0, 1, 2, 3], list(VALUES[row])) for row in (0, 1)}
    assert list(panels({"y": VALUES.T})) == ["y[:, 0]", "y[:, 1]"]


def test_named_series_lie_on_the_data_s_own_axis_without_their_gaps():
    frame = pd.DataFrame({"prey": [0, np.nan, 2, 3], "hunter": VALUES[1]}, pd.Index(HOURS, name="t"))
    shown = panels(frame, missing="skip")
    assert shown == {"prey": ("t", [0.5, 4, 24], [0, 2, 3]), "hunter": ("t", HOURS, [4, 5, 6, 7])}
    array = xr.DataArray(VALUES[:, ::-1], coords={"dose": [10, 20], "hours": HOURS[::-1]})
    assert panels(array)["dose 20"] == ("hours", HOURS, [4, 5, 6, 7])


@pytest.mark.parametrize(
    "index", [[1, None, 3, 4], pd.array([1, None, 3, 4]), [(1, 2), (1, 3), (2, 2), (2, 3)], [1, 1, 2, 2]]
)
def test_any_index_can_be_drawn(index):
    assert panels({"y": pd.Series(VALUES[0], pd.Index(index))})["y"][2] == list(VALUES[0])


def test_dates_stay_dates():
    axis, at, _ = panels(pd.Series(VALUES[0], DAYS))["observed"]
    assert axis == "date" and at[1] == np.datetime64("2024-03-02")


def test_the_axes_outlast_the_file(tmp_path):
    data = xr.DataArray(VALUES, coords={"site": ["north", "south"], "hours": HOURS})
    model = omc_mpi.Model(lambda theta, rng: rng.normal(theta[0], 3, (2, 4)), {"a": Normal(3)}, data)
    omc_mpi.sample(model, particles=100, predictive=20, output=tmp_path / "run.nc", quiet=True)
    figure = omc_mpi.load(tmp_path / "run.nc").plot(tmp_path / "run.png", "predictive")
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes] == [("hours", "north"), ("hours", "south")]


def test_of_very_many_series_the_worst_are_shown():
    names = tuple(f"site{site}[{day}]" for site in range(40) for day in range(2))
    posterior = checked(
        9.0 * (np.arange(80) >= 78), np.random.default_rng(0).normal(size=(30, 80)), statistic_names=names
    )
    figure = posterior.plot(kind="predictive")
    assert figure.axes[-1].get_ylabel() == "site39" and "24 of 40" in figure.get_suptitle()


def test_a_series_can_stand_out_though_none_of_its_values_does():
    rng = np.random.default_rng(0)
    spikes = rng.poisson(50 * (rng.random((200, 30)) < 0.1))
    assert "the autocorrelation of observed" in named(checked(EPIDEMIC, spikes))
    assert not any(name.startswith("statistic") for name in named(checked(EPIDEMIC, spikes)))


def test_an_epidemic_that_most_simulations_lack_is_told():
    rng = np.random.default_rng(0)
    takes_off = np.arange(200) % 4 == 0
    posterior = checked(rng.poisson(EPIDEMIC), rng.poisson(0.1 + np.outer(takes_off, EPIDEMIC)))
    table = result_table(posterior)
    assert "75% of the simulations are all but flat" in table and "no statistic stands out" not in table
    assert "75% of simulations" in posterior.plot(kind="predictive").axes[0].get_title()


def test_false_alarms_keep_their_rate_over_series():
    rng, repeats = np.random.default_rng(0), 300
    names = tuple(f"{name}[{day}]" for name in "ab" for day in range(8))
    walks = rng.normal(size=(repeats, 60, 16)).cumsum(axis=2)
    alarms = sum(bool(named(checked(rows[0], rows[1:], statistic_names=names))) for rows in walks)
    low, high = stats.binom(repeats, FALSE_ALARMS).interval(0.9999)
    assert low <= alarms <= high
