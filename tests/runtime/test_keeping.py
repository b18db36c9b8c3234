"""A run keeps the values that it began to keep, through stops, extensions and changes to the model."""

import os
import signal

import numpy as np
import pytest

import omc_mpi
from omc_mpi.checkpoint.inspection import inspect_run
from omc_mpi.priors import Normal

RECHECK = 2


def model_with(keep, derived=None, site_as=lambda site: site, on_call=lambda: None):
    def simulate(theta, rng):
        on_call()
        site = rng.normal(theta[0], 1, 2)
        return {"y": site + rng.normal(0, 1, 2), "site": site_as(site), "best": site.max()}

    return omc_mpi.Model(simulate, {"level": Normal()}, {"y": [0.5, 1.5]}, keep=keep, derived=derived)


def run(output, keep, derived=None, site_as=lambda site: site, stop_at=None, **options):
    calls = []

    def on_call():
        calls.append(None)
        if len(calls) == stop_at:
            os.kill(os.getpid(), signal.SIGUSR1)

    options = {"method": "exact", "particles": 300, "output": output, "quiet": True} | options
    return omc_mpi.sample(model_with(keep, derived, site_as, on_call), **options), len(calls)


def twice(theta):
    return {"twice": 2 * theta[0]}


@pytest.fixture(scope="module")
def whole():
    return run(None, ["site"])


@pytest.mark.parametrize(
    ("keep", "said"), [(["site"], ""), ([], "began with 'site' in `keep`"), (["best", "site"], "particles lack 'best'")]
)
def test_a_stopped_run_goes_on_as_it_began(whole, keep, said, tmp_path, capsys):
    output = tmp_path / "out.nc"
    unbroken, calls = whole
    with pytest.raises(SystemExit):
        run(output, ["site"], stop_at=calls - 5)
    assert list(inspect_run(output, pytest.fail).posterior.extras) == ["site"]
    resumed, further = run(output, keep)
    assert further < 10 and said in capsys.readouterr().err
    np.testing.assert_equal([resumed.extras, resumed.weights], [unbroken.extras, unbroken.weights])
    assert len(resumed.warnings) == len(unbroken.warnings) + ("best" in keep)


@pytest.mark.parametrize("predictive", [0, 5])
def test_a_finished_run_loses_none_to_other_extras(predictive, tmp_path):
    output = tmp_path / "out.nc"
    first, _ = run(output, ["site"], predictive=predictive)
    for keep, derived in [(["site"], twice), (["site", "best"], twice), ([], twice), (["site"], None)]:
        posterior, calls = run(output, keep, derived, predictive=predictive)
        saved = omc_mpi.load(output)
        assert calls == RECHECK and list(saved.extras) == ["site"] + ["twice"] * bool(derived)
        assert any("did not keep from its start" in warning for warning in saved.warnings) == ("best" in keep)
        np.testing.assert_equal(saved.extras["site"], first.extras["site"])
        np.testing.assert_equal(vars(saved), vars(posterior))


def test_an_extension_keeps_only_what_all_its_particles_have(tmp_path):
    output = tmp_path / "out.nc"
    run(output, [])
    extended, _ = run(output, ["site"], particles=400)
    assert len(extended.theta) == 400 and not extended.extras and "`keep` names 'site'" in extended.warnings[-1]


def test_another_value_under_the_same_name_is_refused(whole, tmp_path):
    output = tmp_path / "out.nc"
    run(output, ["site"])
    for changed in (np.exp, np.sum, str):
        with pytest.raises(omc_mpi.InputError, match="Changed: what the simulator returns as 'site'"):
            run(output, ["site"], site_as=changed, particles=400)
    with pytest.raises(omc_mpi.InputError, match="'site', which this run keeps"):
        run(output, [], lambda theta: {"site": theta})
    np.testing.assert_equal(run(output, ["site"])[0].extras, whole[0].extras)


def test_a_run_that_keeps_nothing_may_drop_them_and_their_warning(tmp_path):
    output = tmp_path / "out.nc"
    options = {"method": "rejection", "epsilon": 2, "particles": 50}
    before, _ = run(output, ["site"], **options)
    run(output, [], site_as=np.sum, **options)
    assert omc_mpi.load(output).warnings == before.warnings[:-1]


@pytest.mark.long
def test_the_ranks_do_not_change_them(whole):
    posterior = omc_mpi.sample(model_with(["site"]), method="exact", particles=300, quiet=True, ranks=2)
    np.testing.assert_equal(posterior.extras, whole[0].extras)
