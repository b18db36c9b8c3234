"""BLAS threads, whose number can show in the last bit of a large product."""

import contextlib
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

from omc_mpi.runtime.process import launcher


class Threads:
    def __init__(self) -> None:
        self._libraries = ThreadpoolController()
        if launcher.threads_defaulted:
            self._libraries.limit(limits=1)  # The user's script may have imported NumPy before us.
        self._given = self._libraries.info()

    @contextlib.contextmanager
    def planning(self) -> Iterator[None]:
        """One thread, so that a plan is the same with and without a launcher."""
        with self._libraries.limit(limits=1):
            yield

    @contextlib.contextmanager
    def simulating(self) -> Iterator[None]:
        with self._libraries.limit(limits=self._given):
            yield
