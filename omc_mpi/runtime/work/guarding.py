"""Around each call of the user's code, a rank can save, stop and keep time."""

import contextlib
import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.runtime.process.stopping import Interrupted, Stopper
from omc_mpi.simulation.calling.function import Function
from omc_mpi.simulation.tracing.tracer import Instrument, bind

TICK = 0.1


class Guard:
    def __init__(self, stopper: Stopper, between_calls: Callable[[], float] = lambda: math.inf) -> None:
        """`between_calls` returns the time from which it is to be called again."""
        self.seconds = 0.0
        """In the model's functions, since the watch began."""
        self._stopper, self._between_calls, self._due = stopper, between_calls, 0.0
        self._bound: object = None
        self._tracer: Instrument | None = None

    def functions(self, model: Model, tracer: Instrument | None) -> dict[str, Function]:
        """They raise `Interrupted` at a stop."""
        if model.simulate is not self._bound or tracer != self._tracer:  # JAX would compile it again.
            self._bound = model.simulate
            self._tracer = tracer
            self._functions = {
                name: dataclasses.replace(function, call=self._guarded(function.call))
                for name, function in bind(model, tracer).items()
            }
        return self._functions

    @contextlib.contextmanager
    def watching(self, on_tick: Callable[[], None] = lambda: None) -> Iterator[None]:
        """A thread keeps the clock, so that a run saves and stops on time while one simulation takes minutes."""
        self.seconds = self._due = 0.0
        self._stopper.forget_children()
        finished = threading.Event()

        def watch() -> None:
            while not finished.wait(TICK):
                stopping = self._stopper.poll()
                on_tick()
                if stopping:
                    self._stopper.break_off_long_call()

        thread = threading.Thread(target=watch, daemon=True)
        thread.start()
        try:
            yield
        finally:
            finished.set()
            thread.join()

    @contextlib.contextmanager
    def breakable(self) -> Iterator[None]:
        """For work of our own that a stop may break off, as it does a long simulation."""
        try:
            self._stopper.in_user_code = True
            yield
        finally:
            self._stopper.in_user_code = False

    def _guarded(self, call: Callable[[Array, Array], Any]) -> Callable[[Array, Array], Any]:
        stopper = self._stopper

        def guarded(theta: Array, u: Array) -> Any:
            if (began := time.monotonic()) >= self._due:
                self._due = self._between_calls()
                began = time.monotonic()
            if stopper.reason:
                raise Interrupted
            try:
                stopper.in_user_code = True
                return call(theta, u)
            finally:
                stopper.in_user_code = False
                self.seconds += time.monotonic() - began
                if stopper.reason and stopper.spoils_call():
                    raise Interrupted

        return guarded
