"""The first checks are shown, outlast a stop, and refuse a model that has no posterior before the budget is spent."""

import signal

import numpy as np
import pytest

import omc_mpi
from omc_mpi import Model
from omc_mpi.checkpoint import archive
from omc_mpi.checkpoint.inspection import inspect_run
from omc_mpi.priors import Normal, Uniform
from omc_mpi.simulation.checks.noiseless import NoiseWatch
from omc_mpi.simulation.checks.preflight import preflight
from tests.runtime.harness import assert_result_is
from tests.toys import Counted

TIMES = np.arange(6.0)
DECAY = 9 * np.exp(-TIMES / 2) + np.random.default_rng(0).normal(0, 0.3, 6)
PRIORS = {"start": Uniform(1, 20), "rate": Uniform(0, 2)}
FIRST_CALLS = 4  # Two points, twice. A restart makes them again, to see that the model is the same.


def curve(theta, noise):
    return theta[0] * np.exp(-theta[1] * TIMES)


def counts(theta, rng):
    return rng.poisson(curve(theta, None))


class Stopping(Counted):
    stop_at = 0

    def __call__(self, theta, noise):
        if self.calls + 1 == self.stop_at:
            self.stop_at = 0
            signal.raise_signal(signal.SIGTERM)
        return super().__call__(theta, noise)


def fit(simulate, output, budget=800):
    return omc_mpi.sample(Model(simulate, PRIORS, DECAY.round()), budget=budget, output=output)


def stopped(call, output, budget=800):
    simulate = Stopping(counts)
    simulate.stop_at = call
    with pytest.raises(SystemExit):
        fit(simulate, output, budget)
    return simulate


@pytest.mark.parametrize("u_dim", [None, 6])
def test_a_simulator_without_noise_is_refused_at_once_with_the_line_to_add(u_dim, tmp_path):
    simulate = Counted(lambda theta, noise: curve(theta, None)) if u_dim is None else curve
    with pytest.raises(omc_mpi.InputError, match=r"no noise.*`return (rng.normal\(prediction|prediction \+)"):
        omc_mpi.sample(Model(simulate, PRIORS, DECAY, u_dim), budget=2000, output=tmp_path / "run.nc")
    assert getattr(simulate, "calls", 0) < 50 and not list(tmp_path.iterdir())


def test_with_a_tolerance_it_runs_and_warns_of_that_first():
    posterior = omc_mpi.sample(Model(curve, PRIORS, DECAY), epsilon=2, particles=30, quiet=True)
    (warning,) = posterior.warnings
    assert warning.startswith("The statistics do not depend")


@pytest.mark.parametrize("seed", range(4))
def test_noise_in_only_a_part_of_the_prior_is_noise(seed):
    def simulate(theta, rng):
        return curve(theta, None) + (rng.normal(size=6) if theta[1] > 1 else 0)

    assert not preflight(Model(simulate, PRIORS, DECAY), seed).noiseless


def test_further_points_are_the_same_in_one_request_as_one_by_one(monkeypatch):
    def checked():
        simulate = Counted(lambda theta, rng: counts(theta, rng) * (np.nan if theta[1] > 1.4 else 1))
        checks = preflight(Model(simulate, PRIORS, DECAY.round()), seed=0)
        return simulate.calls, checks.simulations, checks.resolution.tolist()

    together = checked()
    monkeypatch.setattr(NoiseWatch, "has_seen_enough", False)
    assert checked() == together


def test_too_many_parameters_for_the_only_method_are_refused_early_and_by_that_cause():
    simulate = Counted(lambda theta, rng: np.sort(np.random.default_rng(rng.integers(2**31)).poisson(np.exp(theta))))
    model = Model(simulate, {"a": Normal(np.zeros(51))}, np.arange(51) // 20)
    for method, most in (("synthetic", 0), ("auto", 4 * 51)):
        with pytest.raises(omc_mpi.InputError, match="has 51 parameters.*at most 50. Fix some"):
            omc_mpi.sample(model, method=method, budget=5000, quiet=True)
        assert simulate.calls <= most


@pytest.mark.long
def test_as_many_parameters_that_can_be_pinned_run_and_the_early_survey_is_counted():
    simulate = Counted(lambda theta, rng: rng.poisson(np.exp(theta)))
    model = Model(simulate, {"a": Normal(np.zeros(51), 0.1)}, np.arange(51) % 3)
    posterior = omc_mpi.sample(model, budget=3000, quiet=True)
    assert posterior.settings["method"] == "exact" and posterior.simulations == simulate.calls <= 3000


def test_a_stop_in_the_checks_is_shown_saved_and_counted(tmp_path, capsys):
    simulate = stopped(50, tmp_path / "run.nc")
    assert "Checking the model" in capsys.readouterr().err
    snapshot = inspect_run(tmp_path / "run.nc", pytest.fail)
    assert (snapshot.state, snapshot.simulations) == ("stopped", 49)
    resumed = fit(simulate, tmp_path / "run.nc")
    assert simulate.calls == resumed.simulations + FIRST_CALLS <= 800
    assert_result_is(fit(counts, None), tmp_path / "run.nc")


def test_the_saved_checks_of_another_simulator_are_not_used(tmp_path):
    stopped(50, tmp_path / "run.nc")
    other = Stopping(lambda theta, rng: counts(theta, rng) + rng.poisson(0.5, 6))
    assert fit(other, tmp_path / "run.nc").simulations == other.calls


@pytest.mark.parametrize("damage", ["emptied", "deleted"])
def test_a_lost_part_of_an_early_stage_is_done_again_and_the_rest_is_kept(damage, tmp_path):
    unbroken = fit(counts, None)
    simulate = stopped(600, tmp_path / "run.nc")
    parts = sorted((tmp_path / "run.nc.checkpoint").glob("*.part"), key=lambda path: path.stat().st_mtime_ns)
    lost = sum(archive.read(part)["fields"]["_spent"].sum(dtype=int) for part in parts[:3])
    for part in parts[:3]:
        part.write_bytes(b"") if damage == "emptied" else part.unlink()
    fit(simulate, tmp_path / "run.nc")
    assert_result_is(unbroken, tmp_path / "run.nc")
    assert lost > 0 and simulate.calls == unbroken.simulations + lost + 2  # A restart checks two points.
