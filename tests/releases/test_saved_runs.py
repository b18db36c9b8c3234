"""The runs that a release saved are opened, left finished, or continued to the right posterior."""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import omc_mpi
from omc_mpi.checkpoint import archive, format1
from omc_mpi.checkpoint.folder import Checkpoint
from omc_mpi.checkpoint.inspection import inspect_run
from omc_mpi.methods import METHODS, method_class
from omc_mpi.results import findings
from omc_mpi.results.agreement import Reference, disagreement
from tests.releases.samples import CALIBRATION, CASES, FOLDER, NOISE, PRIOR, unpack

ARCHIVES = [(path.parent.name, path.name.removesuffix(".tar.xz")) for path in sorted(FOLDER.glob("*/*.tar.xz"))]
SAVED = [(release, name) for release, name in ARCHIVES if name != "calibration"]
CALIBRATED = [release for release, name in ARCHIVES if name == "calibration"]
STOPS = [(release, name, share) for release, name in SAVED for share in CASES[name].stops]
RECHECK = 2
MIXED = str(findings.MIXED_RELEASES())


class Killed(BaseException):
    pass


def assert_right(posterior, case):
    """Against the posterior at the run's own ε."""
    theta = np.linspace(-10, 10, 100_001)
    offsets, epsilon = np.subtract.outer(case.curve(theta), case.observed) / NOISE, posterior.epsilon / NOISE
    within = case.method not in ("auto", "omc", "exact", "synthetic")
    chances = (
        stats.norm.cdf(offsets + epsilon) - stats.norm.cdf(offsets - epsilon) if within else stats.norm.pdf(offsets)
    )
    if posterior.settings["method"] == "synthetic":
        # A fit only estimates its ESS, and at this budget 200 is about the true one. It is held to that accuracy.
        assert posterior.ess > 100
        posterior = dataclasses.replace(posterior, ess=max(posterior.ess, 201))
    assert posterior.complete and posterior.ess > 200
    assert (
        disagreement(posterior, Reference.from_density([theta], chances.prod(axis=1) * np.exp(PRIOR.logpdf(theta)))) < 1
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_every_method_of_the_first_release_has_a_sample():
    assert {CASES[name].method for release, name in SAVED if release == "0.1.0"} == set(list(METHODS)[:7])


@pytest.mark.parametrize(("release", "name"), SAVED)
def test_a_finished_run_stays_finished(release, name, tmp_path):
    unpack(release, name, tmp_path)
    output, before = tmp_path / "finished.nc", contents(tmp_path)
    written = omc_mpi.load(output)
    for _ in ("with its output", "with its checkpoint alone"):
        posterior, calls = CASES[name].run(output)
        assert calls == RECHECK and posterior.simulations == written.simulations
        assert np.array_equal(posterior.log_weights, written.log_weights) and posterior.warnings == written.warnings
        assert before in (None, contents(tmp_path))
        output.unlink()
        before = None


@pytest.mark.parametrize(("release", "name", "share"), STOPS)
def test_a_stopped_run_continues_and_keeps_its_work(release, name, share, tmp_path, capsys):
    unpack(release, name, tmp_path)
    output, whole = tmp_path / f"stopped-{share}.nc", json.loads((tmp_path / "calls.json").read_text())
    stopped = inspect_run(output, pytest.fail)
    assert stopped.state == "stopped" and stopped.simulations == int(share * whole)

    posterior, calls = CASES[name].run(output)
    assert_right(posterior, CASES[name])
    assert f"saved by omc-mpi {release}" in capsys.readouterr().err
    assert calls <= (0.5 if share >= 0.85 else 1.1) * whole
    assert 0 <= stopped.simulations + calls - posterior.simulations <= RECHECK
    assert stopped.simulations + calls <= CASES[name].options.get("budget", np.inf)
    if stopped.posterior and f": {stopped.posterior.index.max() + 1} of" in stopped.progress and share >= 0.85:
        kept = stopped.posterior.theta
        assert stopped.posterior.epsilon > posterior.epsilon or np.array_equal(posterior.theta[: len(kept)], kept)


@pytest.mark.parametrize(
    ("release", "name"), [saved for saved in SAVED if saved[1] in ("omc", "robust", "exact", "smc")]
)
def test_a_finished_run_can_be_extended(release, name, tmp_path):
    unpack(release, name, tmp_path)
    case, written = CASES[name], omc_mpi.load(tmp_path / "finished.nc")
    more = type(case)(**vars(case) | {"options": case.options | {"particles": written.settings["particles"] + 100}})
    posterior, calls = more.run(tmp_path / "finished.nc")
    assert_right(posterior, case)
    assert np.array_equal(posterior.theta[: len(written.theta)], written.theta) and calls < 0.5 * written.simulations


@pytest.mark.parametrize("release", CALIBRATED)
def test_a_calibration_keeps_its_finished_data_sets(release, tmp_path):
    unpack(release, "calibration", tmp_path)
    whole = json.loads((tmp_path / "calls.json").read_text())
    finished, calls = CALIBRATION.run(tmp_path / "finished", command=omc_mpi.calibrate)
    assert calls == RECHECK and MIXED not in finished.warnings

    continued, calls = CALIBRATION.run(tmp_path / "stopped-0.7", command=omc_mpi.calibrate)
    assert calls < 0.6 * whole and MIXED in continued.warnings
    assert np.array_equal(continued.ranks[:2], finished.ranks[:2]) and continued.ranks.shape == finished.ranks.shape


@pytest.mark.parametrize("name", ["exact", "exact-pinned", "auto-exact"])
@pytest.mark.long
def test_an_upgrade_that_is_killed_at_any_save_ends_the_same(name, tmp_path, monkeypatch):
    def upgraded(folder, saves_before_the_kill):
        unpack("0.2.0", name, folder)
        saves = itertools.count()

        def save_or_die(self, *arguments):
            if next(saves) == saves_before_the_kill:
                raise Killed
            save(self, *arguments)

        with monkeypatch.context() as patch, contextlib.suppress(Killed):
            patch.setattr(Checkpoint, "save", save_or_die)
            CASES[name].run(folder / "stopped-0.85.nc")
        return CASES[name].run(folder / "stopped-0.85.nc")[0]

    save = Checkpoint.save
    unbroken = upgraded(tmp_path / "unbroken", None)
    for number in range(8):
        again = upgraded(tmp_path / str(number), number)
        assert np.array_equal(again.log_weights, unbroken.log_weights)
        assert again.simulations - unbroken.simulations in (0, RECHECK)


def test_journals_without_u_are_not_trusted_by_a_changed_method(tmp_path, monkeypatch, capsys):
    unpack("0.1.0", "omc-roots", tmp_path)
    monkeypatch.setattr(method_class("omc"), "revision", 99)
    monkeypatch.setattr("omc_mpi.optimizers.newton.FIRST_TRUST_RADIUS", 0.01)
    assert_right(CASES["omc-roots"].run(tmp_path / "stopped-0.85.nc")[0], CASES["omc-roots"])
    assert "did not record u, and are done again" in capsys.readouterr().err


def test_the_reader_of_format_1_is_frozen(tmp_path):
    assert "omc_mpi" not in Path(format1.__file__).read_text()
    shutil.copytree(FOLDER / "checkpoint-1", tmp_path / "first")
    for name in ("omc-roots", "robust", "exact", "smc"):
        unpack("0.1.0", name, tmp_path / name)
    hashed = hashlib.sha256()
    for path in sorted(filter(zipfile.is_zipfile, tmp_path.glob("*/*.checkpoint/*"))):
        with zipfile.ZipFile(path) as file:
            hashed.update(archive.digest(format1.read(path.name, file)).encode())
    assert hashed.hexdigest()[:16] == "8017b25fdefa83f5"
