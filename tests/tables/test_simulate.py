"""`simulate` gives the same table however it is stopped, extended or shared among ranks."""

import shutil
import signal
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import omc_mpi
from omc_mpi import InputError
from omc_mpi.cli.main import main
from omc_mpi.errors import NewerRelease
from omc_mpi.priors import Normal
from omc_mpi.results.formats import netcdf
from tests.tables import models

SAMPLE = Path(__file__).parents[1] / "samples" / "table-format-1.nc"


def assert_same(first, second):
    np.testing.assert_array_equal(first.theta, second.theta)
    np.testing.assert_array_equal(first.statistics, second.statistics)
    assert (first.names, first.statistic_names) == (second.names, second.statistic_names)


def counting(calls, *, signal_at=None):
    def simulate(theta, rng):
        calls.append(theta)
        if len(calls) == signal_at:
            signal.raise_signal(signal.SIGUSR1)
        return [rng.normal(theta[0]) if theta[0] < 2 else np.nan]

    return omc_mpi.Model(simulate, {"a": Normal()}, [0.0])


def test_it_continues_and_extends_without_simulating_a_row_twice():
    whole = omc_mpi.simulate(counting([]), budget=900)
    calls = []
    with pytest.raises(SystemExit, match="75"):
        omc_mpi.simulate(counting(calls, signal_at=400), budget=600, output="table.nc")
    partial = netcdf.read_table(Path("table.nc"))
    assert not partial.complete and 0 < len(partial) < 400
    np.testing.assert_array_equal(partial.statistics, whole.statistics[: len(partial)])

    assert len(omc_mpi.simulate(counting(calls), budget=600, output="table.nc")) == 600
    omc_mpi.simulate(counting(calls), budget=900, output="table.nc", observed=[3.0])
    saved = netcdf.read_table(Path("table.nc"))
    assert_same(saved, whole)
    assert saved.complete and saved.failures == np.sum(whole.theta >= 2) > 0
    assert len(calls) == saved.origin.simulations + 2 * 2  # Each restart repeats two, to check the simulator.


@pytest.mark.long
def test_ranks_do_not_change_a_bit(table):
    assert_same(omc_mpi.simulate(models.__file__, budget=len(table), ranks=3, schedule="dynamic"), table)


def test_the_commands_do_not_take_each_others_files(capsys):
    model = f"--model={models.__file__}"
    assert main(["simulate", model, "--budget=200"]) == 0
    assert "200 simulations" in capsys.readouterr().out
    before = Path("models-simulations.nc").read_bytes()
    refusals = {
        "the command": ["run", model, "--output=models-simulations.nc"],
        "would replace": ["run", model, "--output=models-simulations.nc", "--simulations=models-simulations.nc"],
        "from 200 to 100": ["simulate", model, "--budget=100"],
        "from 1 up": ["simulate", model, "--budget=0"],
        "holds at most": ["simulate", model, "--budget=1e9"],
        "is a table of simulations": ["plot", "models-simulations.nc"],
    }
    for cause, command in refusals.items():
        assert main(command) == 2
        assert cause in capsys.readouterr().err
    assert Path("models-simulations.nc").read_bytes() == before


def test_a_table_of_format_1_is_still_learnt_from():
    models.assert_right(omc_mpi.sample(models.make(None), simulations=SAMPLE, particles=200), least_ess=20)


def test_a_newer_format_and_other_netcdf_files_are_refused():
    with netCDF4.Dataset(shutil.copy(SAMPLE, "newer.nc"), "a") as root:
        root.table_format_version = 2
    with pytest.raises(NewerRelease, match="table format 2"):
        omc_mpi.sample(models.model, simulations="newer.nc")
    Path("cut.nc").write_bytes(SAMPLE.read_bytes()[:5000])
    for path in ("cut.nc", SAMPLE.with_name("posterior-format-2.nc")):
        with pytest.raises(InputError, match="not a whole table"):
            omc_mpi.sample(models.model, simulations=path)


def test_summary_tells_of_a_table_and_plot_points_to_run(capsys):
    omc_mpi.simulate(models.model, budget=50, output="table.nc", quiet=True)
    assert main(["summary", "table.nc"]) == 0
    assert "finished\n\nIt is a table for --simulations" in capsys.readouterr().out
    assert main(["plot", "table.nc"]) == 2
    assert "run --simulations table.nc" in capsys.readouterr().err
