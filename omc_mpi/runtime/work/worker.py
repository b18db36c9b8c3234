"""A rank's work on its block of one stage: batch after batch, saving as it goes, talking to no one."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.checkpoint.crashes import Trace
from omc_mpi.checkpoint.parts import Part, earliest
from omc_mpi.inference.stages import Method, View
from omc_mpi.numerics.arrays import Array, take
from omc_mpi.runtime.process.counter import Counter
from omc_mpi.runtime.process.stopping import Interrupted, Stopper
from omc_mpi.runtime.work.batching import BatchSizer
from omc_mpi.runtime.work.orders import Order
from omc_mpi.runtime.work.saving import Saver
from omc_mpi.runtime.work.taking import Batches
from omc_mpi.simulation.binding import model_functions
from omc_mpi.simulation.evaluator import Evaluator
from omc_mpi.simulation.function import JACOBIAN, NOISE_JACOBIAN, SIMULATE
from omc_mpi.simulation.journal import select

TICK = 0.1
PART_BYTES = 2**23
"""A part file of this size is closed, which bounds the cost of a save."""


@dataclass(frozen=True)
class Report:
    parts: list[Part]
    stopped_by: str | None
    seconds: float = 0.0
    """In the model's functions."""


class Worker:
    def __init__(self, method: Method, stopper: Stopper, trace: Trace, seconds_per_call: float) -> None:
        self.method, self._stopper, self._trace = method, stopper, trace
        self._bound: object = None
        self._look_through(None)
        self._seconds_per_call = seconds_per_call
        self._simulating = 0.0
        self._part = Part()
        self._evaluator: Evaluator | None = None
        self._saver: Saver

    def work(
        self,
        order: Order,
        counter: Counter | None = None,
        on_progress: Callable[[float], None] = lambda share: None,
        deliver: Callable[[Part], None] | None = None,
    ) -> Report:
        """`deliver` takes each closed part at once, in place of the report, which spares rank 0 much memory."""
        if not len(order.tasks) and not order.pool:
            return Report([], None)
        if order.view or self._setup is not self.method.setup:
            self._look_through(order.view)
        undelivered: list[Part] = []
        self._stopper.forget_children()
        interval = self.method.setup.settings.checkpoint_every
        self._saver = Saver(order.save_as, order.digest, interval, self._snapshot, self._stopper)
        sizer = BatchSizer(self._model, self._seconds_per_call, order.typical_cost, self._trace.suspects(order.digest))
        batches, unsealed, finished, self._simulating = Batches(order, sizer, counter), 0, False, 0.0
        with self._watching(lambda: on_progress(batches.share_done)), contextlib.suppress(Interrupted):
            for source, batch in batches:
                if self._stopper.poll():
                    break
                began = time.perf_counter()
                kept, recorded = self._advance(source, batch, saved=order.save_as is not None)
                sizer.learn(len(source.tasks[batch]), time.perf_counter() - began, kept + recorded)
                unsealed += kept
                if unsealed >= PART_BYTES:
                    closed = self._part
                    self._saver.close_part(self._begin_part)
                    (deliver or undelivered.append)(closed)
                    unsealed = 0
            else:
                finished = True
        self._saver.save()
        if self._saver.error:
            raise self._saver.error
        undelivered.append(self._snapshot())
        self._begin_part()
        return Report(undelivered, None if finished else self._stopper.reason, self._simulating)

    def _look_through(self, view: View | None) -> None:
        self._setup = view.of(self.method.setup) if view else self.method.setup
        self._model = self._setup.model
        if self._model.simulate is not self._bound:  # JAX would compile it again.
            self._bound = self._model.simulate
            self._functions = {
                name: dataclasses.replace(function, call=self._guarded(function.call))
                for name, function in model_functions(self._model).items()
            }

    def _begin_part(self) -> None:
        self._part, self._evaluator = Part(), None

    def _advance(self, order: Order, batch: slice | Array, saved: bool) -> tuple[int, int]:
        """Enter one batch in the part. Returns the bytes of its fields, and of its journals."""
        tasks, part = order.tasks[batch], self._part
        recording = saved or order.allowance is not None or self._stopper.time_limit is not None
        self._trace.begin_batch(order.digest, tasks)
        evaluator = self._evaluator = Evaluator(
            self._model,
            self._functions,
            tasks,
            monitor=self._trace,
            allowance=None if order.allowance is None else order.allowance[batch],
            journals=select(order.journals, tasks) if recording else None,
            trust_unknown_u=self.method.revision <= self.method.replays_format_1_until,
        )
        carried = None if order.carried is None else order.carried[batch if order.rows is None else order.rows[batch]]
        fields = order.plan.advance(self._setup, evaluator, carried).columns()
        simulations = (fields.get("simulations", 0) + evaluator.spent).astype(np.int32)
        own = {
            "_task": tasks,
            "_spent": evaluator.spent + evaluator.unused(SIMULATE),
            "_failures": evaluator.failures,
            "_derivatives": evaluator.derivatives + evaluator.unused(JACOBIAN) + evaluator.unused(NOISE_JACOBIAN),
        }
        fields = fields | {"simulations": simulations}
        fields |= {name: values.astype(np.min_scalar_type(values.max())) for name, values in own.items()}
        size = sum(values.nbytes for values in fields.values())
        if evaluator.paused.any():
            part.journals.append(select(evaluator.journals(), tasks[evaluator.paused]))
            fields = take(fields, ~evaluator.paused)
        if len(fields["_task"]):
            part.batches.append(fields)
        part.failure = earliest(part.failure, evaluator.failure)
        self._evaluator = None
        part.repeats += int(evaluator.repeats.sum())
        return size, evaluator.recorded_bytes

    def _snapshot(self) -> Part:
        # The evaluator is read before the batches: one that ends meanwhile is then in both, not in neither.
        part = self._part
        repeats, evaluator = part.repeats, self._evaluator
        under_way = [evaluator.journals()] if evaluator else []
        failure = earliest(part.failure, evaluator.failure if evaluator else None)
        repeats += int(evaluator.repeats.sum()) if evaluator else 0
        return Part(list(part.batches), [*part.journals, *under_way], failure, repeats)

    def _guarded(self, call: Callable[[Array, Array], Any]) -> Callable[[Array, Array], Any]:
        """Around each call of the user's code, a run can be saved or stopped."""
        stopper = self._stopper

        def guarded(theta: Array, u: Array) -> Any:
            if (began := time.monotonic()) >= self._saver.due:
                self._saver.save()
                began = time.monotonic()
            if stopper.reason:
                raise Interrupted
            try:
                stopper.in_user_code = True
                return call(theta, u)
            finally:
                stopper.in_user_code = False
                self._simulating += time.monotonic() - began
                if stopper.reason and stopper.spoils_call():
                    raise Interrupted

        return guarded

    @contextlib.contextmanager
    def _watching(self, show_progress: Callable[[], None]) -> Iterator[None]:
        """A thread keeps the clock, so that a run saves and stops on time while one simulation takes minutes."""
        finished = threading.Event()

        def watch() -> None:
            while not finished.wait(TICK):
                stopping = self._stopper.poll()
                self._saver.save_if_held_up()
                if stopping:
                    self._stopper.break_off_long_call()
                show_progress()

        thread = threading.Thread(target=watch, daemon=True)
        thread.start()
        try:
            yield
        finally:
            finished.set()
            thread.join()
