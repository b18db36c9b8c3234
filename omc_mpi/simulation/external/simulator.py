"""`ExternalSimulator`: a program in any language as a model's `simulate`."""

import contextlib
import copy
import errno
import hashlib
import os
import shlex
import shutil
import signal
import sys
import time
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.observation import Observation
from omc_mpi.model.data.reading import wanted_by
from omc_mpi.model.data.wanted import Wanted
from omc_mpi.model.model import NamedSimulator
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.external.command import Command
from omc_mpi.simulation.external.output import read_output
from omc_mpi.simulation.external.processes import STDERR, STDOUT, run_program, scratch_folder

U_FILE = "omc-u.txt"
OUTPUT_FILE = "omc-output.txt"
LARGEST_SEED = 2**31 - 1
STDERR_BYTES = 2000
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGUSR1", "SIGTERM", "SIGINT") if hasattr(signal, name)]
SIGNAL_LAG = 0.5
"""A scheduler signals every process of a job. The rank waits for its own signal, so as not to save a false miss."""


class ProgramFailed(RuntimeError):
    """The program crashed, hung, or gave something other than numbers."""


class ExternalSimulator(NamedSimulator):
    """Runs a program for each simulation, without a shell, in a scratch folder of its own.

    Args:
        command: The program and its arguments. `{NAME}` is a parameter at full precision (`{NAME[0]}` for a
            vector's entry), `{seed}` the particle's 31-bit seed, and `{u}` the path of a file with u, one number a
            line. The program prints the statistics, or writes them to `{output}`: as bare numbers, or as a table
            with a header. Relative paths start from the working folder, or else the model file's.
        timeout: Seconds after which the program and its children are killed, and the call counts as a miss.
    """

    def __init__(self, command: Sequence[str | os.PathLike[str]], timeout: float | None = None) -> None:
        if timeout is not None and not (isinstance(timeout, int | float | np.number) and timeout > 0):
            raise InputError(f"timeout must be a positive number of seconds or None, not {timeout!r}.")
        caller = Path(sys._getframe(1).f_globals.get("__file__") or "notebook").absolute()
        self._command = Command(command, homes=[Path.cwd(), caller.parent])
        self._timeout = None if timeout is None else float(timeout)
        self._prior: Prior | None = None
        self._wanted: Wanted | None = None

    def __call__(self, theta: Array | Mapping[str, Any], u: Array | np.random.Generator) -> Any:
        """The statistics. From a function of your own, pass θ as a mapping of names to values."""
        if not isinstance(theta, Mapping):
            if self._prior is None:
                raise InputError('Outside a Model, give an ExternalSimulator θ by name: program({"rate": 2.0}, rng).')
            theta = self._prior.parameters.by_name(np.asarray(theta, float))
        values = _as_text(theta)
        used = self._placeholders(values, has_u=not isinstance(u, np.random.Generator))
        return self._run(values | {"seed": str(_seed(u))}, u, used)

    def _for_model(
        self, prior: Prior, observation: Observation, u_dim: int | None, vectorized: bool
    ) -> "ExternalSimulator":
        if vectorized:
            raise InputError("An ExternalSimulator runs one particle at a time. Leave out vectorized=True.")
        simulator = copy.copy(self)
        simulator._prior = prior
        with contextlib.suppress(InputError):  # Raw data that no table can hold still take bare numbers.
            simulator._wanted = wanted_by(observation, by_hand=False)
        used = simulator._placeholders(_as_text(prior.parameters.by_name(prior.median)), has_u=u_dim is not None)
        simulator.draws_noise = not used.isdisjoint({"seed", "u"})
        return simulator

    def _placeholders(self, names: Collection[str], has_u: bool) -> set[str]:
        used = self._command.placeholders(names, needed=self._prior.names if self._prior else names)
        if "u" in used and not has_u:
            raise InputError("The command has {u}, so the model needs u_dim: how many numbers that file holds.")
        return used

    def _run(self, values: dict[str, str], u: Any, used: set[str]) -> Any:
        with scratch_folder() as folder:
            for path in self._command.inputs:
                shutil.copy(path, folder)
            if "u" in used:
                (folder / U_FILE).write_text("".join(f"{number!r}\n" for number in np.ravel(u).tolist()))
            arguments = self._command.filled(values | {"u": str(folder / U_FILE), "output": str(folder / OUTPUT_FILE)})
            try:
                code = run_program(arguments, folder, self._timeout)
            except OSError as error:
                hint = " A script needs a first line such as #!/bin/sh." * (error.errno == errno.ENOEXEC)
                raise ProgramFailed(f"{arguments[0]} could not be started: {error.strerror}.{hint}") from None
            if code is not None and -code in STOP_SIGNALS:
                time.sleep(SIGNAL_LAG)
            try:
                if code != 0:
                    raise ValueError(self._ending(code))
                is_printed = "output" not in used
                return read_output(folder / (STDOUT if is_printed else OUTPUT_FILE), self._wanted, is_printed)
            except ValueError as fault:
                # The folder's name is left out, so that a report is the same in every run.
                shown = shlex.join(arguments).replace(str(folder) + os.sep, "")
                raise ProgramFailed(f"`{shown:.1000}` {fault}{_last_words(folder / STDERR)}") from None

    def _ending(self, code: int | None) -> str:
        if code is None:
            return f"was killed at its timeout of {self._timeout:g} s"
        return f"exited with code {code}" if code > 0 else f"died of signal {-code} ({signal.strsignal(-code)})"


def _as_text(theta: Mapping[str, Any]) -> dict[str, str]:
    """By the names of their entries. Integers have no decimal point, at which C's and Fortran's readers would stop."""
    texts = {}
    for name, value in theta.items():
        entries = np.ravel(value)
        for at, entry in enumerate(entries.astype(int if entries.dtype.kind in "biu" else float).tolist()):
            texts[name if len(entries) == 1 else f"{name}[{at}]"] = repr(entry)
    return texts


def _seed(u: Array | np.random.Generator) -> int:
    """Never 0, which many programs take as a request to seed from the clock."""
    if isinstance(u, np.random.Generator):
        return int(u.integers(1, LARGEST_SEED))
    digest = hashlib.blake2b(np.asarray(u, "<f8").tobytes(), digest_size=8).digest()
    return 1 + int.from_bytes(digest) % (LARGEST_SEED - 1)


def _last_words(path: Path) -> str:
    if not path.is_file():
        return ""
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - STDERR_BYTES))
        text = file.read(STDERR_BYTES).decode(errors="replace").strip()
    text = "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)
    return f". Its standard error ended with:\n{text}" if text else ""
