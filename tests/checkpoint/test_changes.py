"""The code, the model or the budget changes between a stop and its resume."""

import functools
import json
import shutil
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

import omc_mpi
from omc_mpi.checkpoint import archive
from omc_mpi.cli.main import main
from omc_mpi.methods import method_class
from omc_mpi.priors import Normal
from tests.releases.samples import CASES
from tests.releases.test_saved_runs import assert_right
from tests.runtime.harness import assert_same_particles, sample, sample_until, saved_files
from tests.runtime.rigged import calls

FOLDER = Path("out.nc.checkpoint")
CONSTANTS = [
    ("exact", "methods.exact.solving.newton.LONGEST_MOVE", 0.3),
    ("exact", "methods.exact.sampler.PRIOR_SHARE", 0.3),
    ("exact", "methods.exact.solving.space.LEAST_TOLERANCE", 1e-9),
    ("omc-roots", "optimizers.newton.FIRST_TRUST_RADIUS", 0.01),
    ("robust", "methods.robust.shaping.OVERSHOOT", 1.3),
    ("smc", "methods.abc.attempts.MISSES_PER_DRAW", 2),
]


def edit_record(name, change):
    for path in FOLDER.glob(f"{name}.[rc][eo][cp][oy]*"):
        content = archive.read(path)
        change(content)
        archive.write(path, content)


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """Copies in a case's run, stopped near its end, and returns the simulations that it has made."""

    @functools.cache
    def make(name):
        folder, made = tmp_path_factory.mktemp(name), int(0.85 * CASES[name].run(None)[1])
        with pytest.raises(SystemExit):
            CASES[name].run(folder / "out.nc", stop_at=made)
        return folder, made

    def copy(name):
        folder, made = make(name)
        shutil.copytree(folder, ".", dirs_exist_ok=True)
        return made

    return copy


@pytest.mark.parametrize("revised", [False, True])
@pytest.mark.parametrize(("name", "constant", "value"), CONSTANTS)
def test_a_changed_constant_is_never_misled(stopped, name, constant, value, revised, monkeypatch):
    case, before = CASES[name], stopped(name)
    monkeypatch.setattr(f"omc_mpi.{constant}", value)
    monkeypatch.setattr(method_class(case.method), "revision", method_class(case.method).revision + revised)
    posterior, made = case.run("out.nc")
    assert_right(posterior, case)
    assert 0 <= before + made - posterior.simulations <= 2


@pytest.mark.parametrize("stage", ["pilot", "round1-0.5"])
def test_a_plan_that_cannot_be_read_is_set_aside_with_what_builds_on_it(unbroken, stage, capsys):
    sample_until(unbroken.simulations - 20)
    edit_record(f"{stage}.plan", lambda content: content["plan"].update(unknown=1))
    posterior = sample()
    assert f"cannot read the saved {stage}.plan" in capsys.readouterr().err
    assert_same_particles(posterior, unbroken)
    assert unbroken.simulations < posterior.simulations == calls() - 2 < 2 * unbroken.simulations
    aside = {path.name.partition(".")[0].partition("-")[0] for path in FOLDER.glob("*.set-aside")}
    assert "round2" in aside and "probe1" not in aside and ("pilot" in aside) == (stage == "pilot")


def raise_format():
    for path in FOLDER.glob("run.*"):
        with zipfile.ZipFile(path, "w") as file:
            file.writestr(archive.HEADER, json.dumps({"format_version": 99, "release": "9.9"}))


def raise_revision():
    edit_record("run", lambda content: content["identity"].update(revision=99, release="9.9"))


def raise_output_format():
    shutil.copy("out.nc", "copy.nc")
    with netCDF4.Dataset("copy.nc", "a") as root:
        root.setncatts({"format_version": 99, "omc_mpi_version": "9.9"})
    Path("copy.nc").replace("out.nc")


@pytest.mark.parametrize("make_newer", [raise_format, raise_revision, raise_output_format])
def test_a_file_of_a_newer_release_is_refused_by_name_and_left_alone(unbroken, make_newer):
    sample_until(unbroken.simulations - 20)
    make_newer()
    before, made = saved_files(), calls()
    with pytest.raises(omc_mpi.InputError, match=r"out\.nc.* from a newer omc-mpi \(9\.9\)"):
        sample()
    assert saved_files() == before and calls() == made


def infer(priors=None, slope=None, **options):
    priors = priors or {"x": Normal()}
    dim = sum(len(key) if isinstance(key, tuple) else 1 for key in priors)
    jacobian = slope and (lambda theta, u: slope * np.diag(np.cosh(theta)))
    model = omc_mpi.Model(lambda theta, u: np.sinh(theta) + ndtri(u), priors, np.ones(dim), dim, jacobian=jacobian)
    return omc_mpi.sample(model, **{"particles": 30, "output": "out.nc", "sequence": "random"} | options)


def test_a_mended_jacobian_is_refused_by_name():
    infer(slope=1.05)
    with pytest.raises(omc_mpi.InputError, match="Changed: the model's jacobian"):
        infer(slope=1)
    assert infer(slope=1.05).complete


@pytest.mark.parametrize("slope", [1.5, -1])
def test_a_wrong_jacobian_is_refused_by_run_as_by_check(slope, capsys):
    with pytest.raises(omc_mpi.InputError, match="jacobian disagrees .* 'x'"):
        infer(slope=slope)
    Path("model.py").write_text(
        "import omc_mpi\nmodel = omc_mpi.Model(lambda t, u: t + u, {'x': omc_mpi.priors.Normal()}, [0], 1, "
        f"jacobian=lambda t, u: {slope})"
    )
    assert main(["check", "--model", "model.py"]) == 2 and "jacobian disagrees" in capsys.readouterr().err


def test_a_changed_prior_is_refused_naming_its_parameters():
    def priors(partner=1, sd=1):
        covariance = np.eye(4)
        covariance[0, partner] = covariance[partner, 0] = 0.5
        return {("a", "b", "c", "d"): stats.multivariate_normal(np.zeros(4), covariance), "e": Normal(0, sd)}

    infer(priors())
    for changed, names in [(priors(partner=2), "'a', 'b'.* 'c'"), (priors(sd=1.01), "'e'")]:
        with pytest.raises(omc_mpi.InputError, match=rf"Changed: the prior of {names}\. "):
            infer(changed)


def test_exact_keeps_its_work_when_the_budget_is_dropped():
    first = infer(method="exact", particles=300, budget=20_000)
    assert first.index.max() >= 300
    again = infer(method="exact", particles=300)
    assert_same_particles(again, first)
    assert again.simulations == first.simulations
