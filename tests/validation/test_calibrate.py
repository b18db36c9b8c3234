"""Whole calibrations: they fail wrong inferences, count everything, and resume on any number of ranks."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from benchmarks.support.launching import omc
from benchmarks.validation.faults import READINGS, without_jacobian
from omc_mpi.cli.main import main
from omc_mpi.priors import Normal, Uniform
from tests.posteriors import made_up

CHEAP = {"method": "omc", "particles": 100, "epsilon": 0.01, "starts": 1, "quiet": True}
FLAGS = ["--method=omc", "--particles=100", "--epsilon=0.01", "--starts=1"]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Noisy:
    """θ plus noise. It counts its simulations, and can raise SIGUSR1 at one of them."""

    def __init__(self, curve=np.positive, signal_at=np.inf):
        self.curve, self.signal_at, self.calls = curve, signal_at, 0

    def __call__(self, theta, u):
        self.calls += len(theta)
        if self.calls >= self.signal_at:
            self.signal_at = np.inf
            signal.raise_signal(signal.SIGUSR1)
        return self.curve(theta) + special.ndtri(u)

    def model(self, prior=None):
        return omc_mpi.Model(self, {"t": prior or Normal(0, 3)}, [0.0], 1, vectorized=True)


def test_a_right_method_passes_where_the_data_lie():
    """With truths from the prior's tail, a right inference would be shifted by 1.8 sds, were it not reweighted."""
    simulator, posterior = Noisy(), made_up(np.random.default_rng(0).normal(2.5, 0.3, (300, 1)), names=("t",))
    calibration = omc_mpi.calibrate(simulator.model(Normal()), datasets=12, posterior=posterior, **CHEAP)
    assert calibration.calibrated and calibration.simulations == simulator.calls
    assert np.abs(calibration.truths - 2.5).max() < 4 * 0.3 and not list(Path().iterdir())
    # The sd of an sd is 1 / sqrt(2 ESS), with an ESS of 25 or so in each of the data sets.
    assert calibration.parameters["t"]["width"] == pytest.approx(np.sqrt(0.5), rel=4 / np.sqrt(2 * 25 * 12))


def test_a_weighting_with_no_jacobian_fails():
    model = Noisy(lambda theta: 0.2 * np.log(theta)).model(Uniform(0, 1))
    with without_jacobian():
        calibration = omc_mpi.calibrate(model, datasets=16, **CHEAP | {"starts": 2})
    assert not calibration.calibrated and "shifted low" in calibration.parameters["t"]["verdict"]


@pytest.mark.long
def test_omc_fails_on_thirty_raw_readings():
    calibration = omc_mpi.calibrate(READINGS, datasets=8, method="omc", particles=40, starts=1, quiet=True)
    assert not calibration.calibrated and "shifted low" in calibration.parameters["sigma"]["verdict"]


def test_a_discrete_parameter_raw_data_and_gaps_are_calibrated():
    def simulate(theta, u):
        return theta + 0.1 * special.ndtri(u)

    observed, options = [0.0, np.nan, 0.0], {"method": "rejection", "epsilon": 0.5, "particles": 30, "quiet": True}
    model = omc_mpi.Model(simulate, {"k": stats.binom(2, 0.3)}, observed, 3, summarize=np.nanmean, missing="skip")
    calibration = omc_mpi.calibrate(model, datasets=12, **options)
    assert calibration.calibrated and set(calibration.truths.flat) <= {0, 1, 2}
    assert calibration.parameters["k"]["width"] == 0


def test_failures_are_counted_with_their_simulations():
    """No truth above 0 gives data, and rejection never reaches so small an ε."""
    simulator = Noisy(lambda theta: np.where(theta > 0, np.nan, theta))
    options = {"method": "rejection", "epsilon": 1e-9, "particles": 10, "max_simulations": 5, "quiet": True}
    calibration = omc_mpi.calibrate(simulator.model(), datasets=5, **options)
    assert (calibration.calibrated, calibration.failed, calibration.simulations) == (False, 5, simulator.calls)
    assert (calibration.truths < 0).all() and "No particle reached" in calibration.warnings[0]


def test_a_stopped_calibration_continues_and_refuses_another():
    unbroken = omc_mpi.calibrate(Noisy().model(), datasets=3, **CHEAP)
    simulator, options = Noisy(signal_at=unbroken.simulations // 2), CHEAP | {"datasets": 3, "output": "study"}
    with pytest.raises(SystemExit, match="75"):
        omc_mpi.calibrate(simulator.model(), **options)
    for model, change, cause in [
        (Noisy().model(), {"seed": 1}, "--seed"),
        (Noisy().model(Normal(0, 2)), {}, "the prior"),
        (Noisy().model(), {"posterior": made_up(np.arange(50.0)[:, None], names=("t",))}, "--posterior"),
        (Noisy(np.negative).model(), {}, "behaviour of the simulator"),
    ]:
        with pytest.raises(omc_mpi.InputError, match=f"Changed: .*{cause}"):
            omc_mpi.calibrate(model, **options | change)
    resumed = omc_mpi.calibrate(simulator.model(), **options)
    assert np.array_equal(resumed.ranks, unbroken.ranks) and simulator.calls < 1.05 * unbroken.simulations
    with pytest.raises(omc_mpi.RunError, match="time limit"):
        omc_mpi.calibrate(Noisy(np.negative).model(), **options, overwrite=True, time_limit=1e-9)
    assert not list(Path("study").glob("*/dataset*")) and not list(Path("study").glob("*.json"))


@pytest.mark.long
def test_ranks_share_the_data_sets_and_give_the_same_result(tmp_path):
    omc_mpi.calibrate("exponential", datasets=2, output="exponential-calibration", **CHEAP)
    done = omc("calibrate", "--datasets=5", "--json", *FLAGS, ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "3 data sets to add to the 2 that are kept, 2 at a time. The cost" in done.stderr.splitlines()[0]
    report, alone = json.loads(done.stdout), omc_mpi.calibrate("exponential", datasets=5, **CHEAP)
    assert (report["calibrated"], report["parameters"]) == (alone.calibrated, alone.parameters)
    assert report["simulations"] == alone.simulations
    assert json.loads(Path("exponential-calibration/calibration.json").read_text()) == report
    assert Path("exponential-calibration/ranks.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("--datasets=1", "--datasets"),
        ("--method=mcmc", "omc"),
        ("--posterior=missing.nc", "no file"),
        ("--posterior=other.nc", "posterior of this model"),
        ("--output=other.nc", "folder"),
        ("--output=missing/folder", "folder"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(argument, cause, capsys):
    made_up(np.ones((2, 1))).save("other.nc")
    assert main(["calibrate", argument]) == 2 and cause in capsys.readouterr().err
    assert list(Path().iterdir()) == [Path("other.nc")]


def test_an_unknown_keyword_is_refused():
    with pytest.raises(omc_mpi.InputError, match="no option 'particle'"):
        omc_mpi.calibrate("exponential", particle=5)
