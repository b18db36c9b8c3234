"""`derived` is no part of a run's identity: it may change between a stop and a resume, or after the end."""

import os
import signal

import numpy as np
import pytest
from scipy.special import ndtri

import omc_mpi
from omc_mpi.checkpoint.inspection import inspect_run
from omc_mpi.priors import Normal

RECHECK = 2


def run(output, derived, stop_at=None, **options):
    calls = []

    def simulate(theta, u):
        calls.append(theta)
        if len(calls) == stop_at:
            os.kill(os.getpid(), signal.SIGUSR1)
        return theta + ndtri(u)

    model = omc_mpi.Model(simulate, {"a": Normal()}, [0.5], u_dim=1, derived=derived)
    return omc_mpi.sample(model, particles=300, epsilon=0.01, starts=1, output=output, quiet=True, **options), len(
        calls
    )


def twice(theta):
    return {"twice": 2 * theta[0]}


def root(theta):
    return {"root": np.sqrt(theta)}


@pytest.mark.parametrize("predictive", [0, 20])
def test_a_finished_run_gets_the_new_quantities_and_only_their_warnings(predictive, tmp_path):
    output = tmp_path / "out.nc"
    first, _ = run(output, None, predictive=predictive)
    for derived, names in [(root, ["root"]), (twice, ["twice"]), (None, [])]:
        posterior, calls = run(output, derived, predictive=predictive)
        saved = omc_mpi.load(output)
        assert calls == RECHECK and saved.simulations == first.simulations
        assert list(saved.extras) == names and len(saved.warnings) == len(first.warnings) + (derived is root)
        np.testing.assert_equal(vars(saved), vars(posterior))
        np.testing.assert_equal([saved.theta, saved.predictive], [first.theta, first.predictive])

        written = output.stat().st_ino
        run(output, derived, predictive=predictive)
        assert output.stat().st_ino == written


def test_a_stopped_run_has_them_and_resumes_with_others(tmp_path):
    output = tmp_path / "out.nc"
    whole, calls = run(None, twice)
    with pytest.raises(SystemExit):
        run(output, root, stop_at=calls - 5)
    stopped = inspect_run(output, pytest.fail)
    assert stopped.state == "stopped" and list(stopped.posterior.extras) == ["root"]
    with pytest.raises(omc_mpi.InputError, match="not a dict"):
        run(output, sum)
    resumed, further = run(output, twice)
    assert further < calls / 2 and resumed.warnings == whole.warnings
    np.testing.assert_equal(resumed.extras, whole.extras)
