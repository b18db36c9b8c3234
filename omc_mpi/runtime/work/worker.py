"""A rank's work on its block of one stage: batch after batch, saving as it goes."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from omc_mpi.checkpoint.crashes import Trace
from omc_mpi.checkpoint.parts import Part
from omc_mpi.checkpoint.upgrading import replays_format_1
from omc_mpi.inference.stages import Computation, Method, Transform
from omc_mpi.numerics.arrays import Array, take
from omc_mpi.runtime.process.communicator import Communicator
from omc_mpi.runtime.process.stopping import Interrupted, Stopper
from omc_mpi.runtime.work.batching import BatchSizer
from omc_mpi.runtime.work.guarding import Guard
from omc_mpi.runtime.work.orders import Order
from omc_mpi.runtime.work.saving import Saver
from omc_mpi.runtime.work.taking import Batches
from omc_mpi.runtime.work.team import RankTeam
from omc_mpi.simulation.calling.function import JACOBIAN, NOISE_JACOBIAN, SIMULATE
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.evaluation.failure import foremost
from omc_mpi.simulation.evaluation.journal import select

PART_BYTES = 2**23
"""A part file of this size is closed, which bounds the cost of a save."""


@dataclass(frozen=True)
class Report:
    parts: list[Part]
    stopped_by: str | None
    seconds: float = 0.0
    """In the model's functions, with those of any helpers."""
    handed_back: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """The tasks of its block that the rank was recalled from."""


class Worker:
    def __init__(
        self, method: Method, comm: Communicator, stopper: Stopper, trace: Trace, seconds_per_call: float
    ) -> None:
        self.method, self.seconds_per_call = method, seconds_per_call
        self._comm, self._stopper, self._trace = comm, stopper, trace
        self._guard = Guard(stopper, self._between_simulations)
        self._transform(None)
        self._part = Part()
        self._evaluator: Evaluator | None = None
        self._team: RankTeam | None = None
        self._is_recalled: Callable[[], bool] | None = None
        self._saver: Saver

    @property
    def short_handed(self) -> bool:
        return self._team is not None and self._team.short_handed

    def work(
        self,
        order: Order,
        is_recalled: Callable[[], bool],
        on_progress: Callable[[float], None] = lambda share: None,
        deliver: Callable[[Part], None] | None = None,
    ) -> Report:
        """`deliver` takes each closed part at once, in place of the report, which spares rank 0 much memory."""
        if not len(order.tasks) and not order.pool:
            return Report([], None)
        self._prepare_for(order, is_recalled)
        undelivered: list[Part] = []
        suspects = self._trace.suspects(order.digest)
        singly = isinstance(order.plan, Computation)
        sizer = BatchSizer(self._setup, self.seconds_per_call, order.typical_cost, suspects, singly=singly)
        batches, unsealed, advanced, finished = Batches(order, sizer, self._comm.counter), 0, 0, False

        def on_tick() -> None:
            self._saver.save_if_held_up()
            on_progress(batches.share_done)

        with self._guard.watching(on_tick), contextlib.suppress(Interrupted):
            for source, batch in batches:
                if self._stopper.poll():
                    break
                began, size = time.perf_counter(), len(source.tasks[batch])
                kept, recorded = self._advance(source, batch, saved=order.save_as is not None)
                sizer.learn(size, time.perf_counter() - began, kept + recorded)
                unsealed, advanced = unsealed + kept, advanced + size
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
        seconds = self._guard.seconds + (self._team.seconds if self._team else 0.0)
        return Report(undelivered, None if finished else self._stopper.reason, seconds, order.tasks[advanced:])

    def _prepare_for(self, order: Order, is_recalled: Callable[[], bool]) -> None:
        if order.transform or self._setup is not self.method.setup:
            self._transform(order.transform)
        interval = self.method.setup.settings.checkpoint_every
        self._saver = Saver(order.save_as, order.digest, interval, self._snapshot, self._stopper)
        self._is_recalled = is_recalled if order.recallable else None
        self._team = None
        if order.helpers is not None:
            self._team = RankTeam(self._comm, order.helpers, order.transform, order.seconds_per_call)

    def _transform(self, transform: Transform | None) -> None:
        self._setup = transform.apply(self.method.setup) if transform else self.method.setup
        self._model = self._setup.model
        self._functions = self._guard.functions(self._model, self._setup.tracer)

    def _begin_part(self) -> None:
        self._part, self._evaluator = Part(), None

    def _advance(self, order: Order, batch: slice | Array, saved: bool) -> tuple[int, int]:
        """Enter one batch in the part. Returns the bytes of its fields, and of its journals."""
        tasks, part = order.tasks[batch], self._part
        recording = saved or order.recallable or order.allowance is not None or self._stopper.time_limit is not None
        recording |= bool(order.journals)  # The last task of a stage is not recalled, but may have been before.
        self._trace.begin_batch(order.digest, tasks)
        evaluator = self._evaluator = Evaluator(
            self._model,
            self._functions,
            tasks,
            monitor=self._trace,
            allowance=None if order.allowance is None else order.allowance[batch],
            journals=select(order.journals, tasks) if recording else None,
            trust_unknown_u=replays_format_1(self.method),
            team=self._team,
        )
        carried = None if order.carried is None else order.carried[batch if order.rows is None else order.rows[batch]]
        with self._guard.breakable() if isinstance(order.plan, Computation) else contextlib.nullcontext():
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
        part.failure = foremost(part.failure, evaluator.failure)
        self._evaluator = None
        part.repeats += int(evaluator.repeats.sum())
        return size, evaluator.recorded_bytes

    def _snapshot(self) -> Part:
        # The evaluator is read before the batches: one that ends meanwhile is then in both, not in neither.
        part = self._part
        repeats, evaluator = part.repeats, self._evaluator
        under_way = [evaluator.journals()] if evaluator else []
        failure = foremost(part.failure, evaluator.failure if evaluator else None)
        repeats += int(evaluator.repeats.sum()) if evaluator else 0
        return Part(list(part.batches), [*part.journals, *under_way], failure, repeats)

    def _between_simulations(self) -> float:
        """Returns when it is next needed."""
        if time.monotonic() >= self._saver.due:
            self._saver.save()
        if self._is_recalled is None:
            return self._saver.due
        # A replay would not see what was simulated twice, and so could overdraw an allowance.
        if self._is_recalled() and not (self._evaluator and self._evaluator.repeats.any()):
            raise Interrupted
        return 0.0
