"""Saved runs of each release. `python -m tests.releases.samples` writes those of the code that it is run with.

Run it once, at a release, and never change a case afterwards: the files of that release must go on matching it.
"""

import contextlib
import json
import signal
import tarfile
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.special import ndtri

import omc_mpi
from omc_mpi.priors import Normal

FOLDER = Path(__file__).parents[1] / "samples"
PRIOR, NOISE = Normal(0, 2), 0.5


def cubic(theta):
    return theta + theta * theta * theta / 4


def folded(theta):
    """Two roots, with three times the mass at the positive one."""
    return 4 * np.where(theta > 0, theta, -3 * theta)


def added(mean, rng):
    return mean + NOISE * rng.standard_normal(len(mean))


def drawn(mean, rng):
    return rng.normal(mean, NOISE)


def under_a_latent_draw(mean, rng):
    return rng.normal(rng.normal(mean, 0.6 * NOISE), 0.8 * NOISE)


def drawn_and_averaged(mean, rng):
    """The first reading can be pinned, and the second must be solved for."""
    return [rng.normal(mean[0], NOISE), rng.normal(mean[1], 2 * NOISE, 4).mean()]


def hidden(mean, rng):
    return rng.spawn(1)[0].normal(mean, NOISE)


@dataclass(frozen=True)
class Case:
    """The data are `curve(θ)` and normal noise. With `rng`, `readings` says how the simulator draws it."""

    method: str
    curve: object = cubic
    observed: tuple = (2.0,)
    rng: bool = False
    options: dict = field(default_factory=dict)
    stops: tuple = (0.85,)
    """Shares of the whole run's simulations."""
    readings: object = added

    def run(self, output, stop_at=None, command=omc_mpi.sample):
        """The result, and how often the simulator was called."""
        calls = 0

        def simulate(theta, u):
            nonlocal calls
            calls += 1
            if calls == stop_at:
                signal.raise_signal(signal.SIGUSR1)
            mean = np.repeat(self.curve(theta), len(self.observed))
            return self.readings(mean, u) if self.rng else mean + NOISE * ndtri(u)

        model = omc_mpi.Model(simulate, {"x": PRIOR}, self.observed, None if self.rng else len(self.observed))
        options = {"method": self.method, "particles": 400, "sequence": "random"} | self.options
        return command(model, output=output, **options), calls


ABC = {"epsilon": [2, 0.7, 0.2]}
PAIR, DOZEN = (2.0, 2.6), tuple(np.linspace(1.2, 2.8, 12))
MANY, EARLY_AND_LATE = {"particles": 1500}, (0.01, 0.3, 0.85)
CASES = {
    "omc": Case("omc", options={"epsilon": [1, 0.1, 0.01]}, stops=(0.2, 0.85)),
    "omc-roots": Case("omc", folded, (4.0,), options={"particles": 600}, stops=(0.05, 0.85)),
    "omc-rng-budget": Case("omc", rng=True, options={"particles": 2000, "budget": 5000}),
    "robust": Case("robust", options={"epsilon": 0.1, "particles": 800}, stops=(0.02, 0.2, 0.85)),
    "robust-rng-roots": Case("robust", folded, (4.0,), rng=True, options={"particles": 600}),
    "exact": Case("exact", observed=(2.0, 2.6), options={"particles": 1500}, stops=(0.05, 0.4, 0.85)),
    "exact-roots-budget": Case("exact", folded, (4.0,), options={"budget": 20_000, "particles": 5000}),
    "rejection": Case("rejection", options=ABC),
    "importance": Case("importance", options=ABC),
    "smc": Case("smc", options=ABC),
    "smc-rng-budget": Case("smc", rng=True, options={"budget": 15_000}),
    "aw-smc": Case("aw-smc", options=ABC),
    "exact-pinned": Case("exact", cubic, PAIR, True, MANY, EARLY_AND_LATE, drawn),
    "exact-pinned-u": Case("exact", cubic, DOZEN, False, MANY),
    "exact-latent-budget": Case("exact", cubic, PAIR, True, MANY | {"budget": 3000}, readings=under_a_latent_draw),
    "exact-partly-pinned": Case("exact", cubic, PAIR, True, MANY, readings=drawn_and_averaged),
    "synthetic": Case("synthetic", rng=True, options={"budget": 2500}, stops=(0.3, 0.85)),
    "auto-omc": Case("auto", rng=True, options={"particles": 600}, stops=EARLY_AND_LATE),
    "auto-exact": Case("auto", cubic, PAIR, True, MANY, EARLY_AND_LATE),
    "auto-synthetic": Case("auto", cubic, PAIR, True, {"budget": 2500}, (0.3, 0.85), hidden),
}
CALIBRATION = Case("auto", cubic, PAIR, True, {"particles": 100, "budget": 600, "datasets": 4}, (0.7,), drawn)


def unpack(release, name, folder):
    """Gives `finished.nc`, a `stopped-SHARE.nc` for each stop, their checkpoints, and `calls.json`."""
    with tarfile.open(FOLDER / release / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")


def _anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def _write(name, case, command=omc_mpi.sample, suffix=".nc"):
    with tempfile.TemporaryDirectory() as scratch:
        _, calls = case.run(Path(scratch, f"finished{suffix}"), command=command)
        Path(scratch, "calls.json").write_text(json.dumps(calls))
        for share in case.stops:
            with contextlib.suppress(SystemExit):
                case.run(Path(scratch, f"stopped-{share}{suffix}"), stop_at=int(share * calls), command=command)
        with tarfile.open(FOLDER / omc_mpi.__version__ / f"{name}.tar.xz", "x:xz") as archive:
            archive.add(scratch, ".", filter=_anonymous)


if __name__ == "__main__":
    (FOLDER / omc_mpi.__version__).mkdir()
    for name, case in CASES.items():
        _write(name, case)
    _write("calibration", CALIBRATION, omc_mpi.calibrate, suffix="")
