"""The one evaluator that every simulation goes through. It counts, records, and turns failures into misses."""

import traceback
from dataclasses import dataclass

import numpy as np

from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.calling.function import SIMULATE, Function, WrongShape, are_misses, simulations_in
from omc_mpi.simulation.evaluation.delegation import Answers, Request, Team
from omc_mpi.simulation.evaluation.failure import Failure, foremost
from omc_mpi.simulation.evaluation.journal import Journals, Replay, hash_rows
from omc_mpi.simulation.evaluation.recording import Recorded, Recording
from omc_mpi.simulation.tracing.trace import Controls, Traces


class Monitor:
    """Told of every call of the user's code. The runtime's own can stop a run and trace a crash."""

    crashed: frozenset[int] = frozenset()
    """u-vectors that have brought a process down, and are not simulated again."""

    def enter(self, first_u_index: int, last_u_index: int) -> None:
        pass

    def leave(self) -> None:
        pass


@dataclass
class _Call:
    """One request to the evaluator. `answered` grows while it runs, so that it can be saved half done."""

    rows: Array
    theta: Array
    values: Array
    answered: Array


class Evaluator:
    """Serves one batch of tasks. A request names the task that it is for by its row in the batch.

    A miss is a row of NaN. θ outside the prior's support is a miss that costs nothing. So is any request of
    a task in `halted`: loops should drop those tasks.
    """

    def __init__(
        self,
        model: Model,
        functions: dict[str, Function],
        tasks: Array,
        *,
        monitor: Monitor | None = None,
        allowance: Array | None = None,
        journals: Journals | None = None,
        trust_unknown_u: bool = False,
        team: Team | None = None,
    ) -> None:
        """With `journals`, even empty ones, the evaluator replays them and records new ones."""
        self.tasks = tasks
        self.u_index = tasks
        """Names each row in reports of failures. A method sets it where its tasks are not u-vectors."""
        self.spent = np.zeros(len(tasks), np.int64)
        self.failures = np.zeros(len(tasks), np.int64)
        self.derivatives = np.zeros(len(tasks), np.int64)
        self.repeats = np.zeros(len(tasks), np.int64)
        self.paused = np.zeros(len(tasks), bool)
        """Tasks that ran out of allowance. Their results are dropped, and they are run again with more."""
        self.halted = np.zeros(len(tasks), bool)
        self.failure: Failure | None = None
        self.recorded_bytes = 0
        self.team = team
        self._model = model
        self._functions = functions
        self._monitor = monitor or Monitor()
        self._allowance = allowance
        self.go_on_from(journals, trust_unknown_u=trust_unknown_u)

    def go_on_from(self, journals: Journals | None, *, trust_unknown_u: bool = False) -> None:
        """Replay these and record new ones, from the next request on."""
        self._earlier = journals or {}
        self._replays = {name: Replay(each, trust_unknown_u=trust_unknown_u) for name, each in self._earlier.items()}
        self._unused = {name: journal.costs(self.tasks) for name, journal in self._earlier.items()}
        self._recordings: dict[str, Recording] = {}
        if journals is not None:
            self._recordings = {name: Recording(journals.get(name), tasks=len(self.tasks)) for name in self._functions}

    def unused(self, function: str) -> Array | int:
        """Each task's calls that were paid for before a restart, and that it has not asked for since."""
        return self._unused.get(function, 0)

    def offers(self, function: str) -> bool:
        return function in self._functions

    def statistics(self, rows: Array, theta: Array, u: Array) -> Array:
        """f(θ, u) for each request. A row may be named more than once."""
        return self._serve(SIMULATE, rows, theta, u)

    def traces(self, rows: Array, theta: Array, controls: Controls) -> Traces:
        """In place of `statistics`, in a stage whose simulator is traced."""
        return Traces.from_records(self._serve(SIMULATE, rows, theta, controls.to_records()))

    def blank_kept(self, count: int) -> Array:
        """Rows like `Traces.kept`, to be filled in."""
        return np.zeros((count, self._model._kept.width))

    def residuals(self, rows: Array, theta: Array, u: Array) -> Array:
        """(f(θ, u) - y) / scale for each request."""
        residuals = self.statistics(rows, theta, u) - self._model.observed
        residuals /= self._model.scale
        return residuals

    def derivative(self, function: str, rows: Array, theta: Array, u: Array) -> Array:
        """One of the model's own Jacobians, scaled like the residuals: `(requests, Dy, inputs)`."""
        return self._serve(function, rows, theta, u) / self._model.scale[:, None]

    def journals(self) -> Journals:
        """Everything answered so far. Another thread may ask while a call is under way."""
        journals = {name: recording.journal() for name, recording in self._recordings.items()}
        return self._earlier | {name: journal for name, journal in journals.items() if journal is not None}

    def serve_for_another(self, request: Request, answers: Answers) -> None:
        """For another process's evaluator, which does the counting. This one has a task for each row."""
        rows = np.arange(len(request.theta))
        call = _Call(rows, request.theta, answers.values, answers.answered)
        try:
            with np.errstate(all="ignore"):
                self._attempt(self._functions[request.function], call, request.u, rows)
        finally:
            answers.failure = self.failure

    def _serve(self, name: str, rows: Array, theta: Array, u: Array) -> Array:
        function = self._functions[name]
        call = _Call(rows, theta, function.misses(len(rows)), answered=np.zeros(len(rows), bool))
        admitted = self._admit(rows, theta)
        if name in self._replays:
            self._replay(self._replays[name], call, u, np.flatnonzero(admitted))
        if name == SIMULATE and self._allowance is not None:
            self._pause_overdrawn(self._count(rows, admitted & ~call.answered, simulations_in(u, "limit")))
            admitted &= ~self.halted[rows]
        if len(rows) and admitted.all():
            return self._answer(function, call, u)
        if admitted.any():
            part = _Call(rows[admitted], theta[admitted], call.values[admitted], call.answered[admitted])
            call.values[admitted] = self._answer(function, part, u[admitted])
        call.values[~admitted] = function.miss
        return call.values

    def _replay(self, replay: Replay, call: _Call, u: Array, asked: Array) -> None:
        values = call.values[asked]
        tasks = self.tasks[call.rows[asked]]
        call.answered[asked] = replay.fill(tasks, call.theta[asked], hash_rows(u[asked]), values)
        call.values[asked] = values

    def _admit(self, rows: Array, theta: Array) -> Array:
        if self._monitor.crashed:
            doomed = np.isin(self.u_index, list(self._monitor.crashed)) & ~self.halted
            self.halted |= doomed
            self.failures += doomed
        return self._model.prior.contains(theta) & ~self.halted[rows]

    def _pause_overdrawn(self, wanted: Array) -> None:
        if self._allowance is None:
            return
        paid = self.spent + self.unused(SIMULATE) + self.repeats
        self.paused |= (paid + wanted > self._allowance) & (wanted > 0) & ~self.halted
        self.halted |= self.paused

    def _answer(self, function: Function, call: _Call, u: Array) -> Array:
        recording = self._recordings.get(function.name)
        if recording:
            self._record(recording, call, u)
        costs = simulations_in(call.values, "cost")  # A view, which the calls fill in.
        if function.name in self._unused:
            self._unused[function.name] -= self._count(call.rows, call.answered, costs)
        counter = self.spent if function.name == SIMULATE else self.derivatives
        counter += self._count(call.rows)
        attempt = self._attempt_as_team if self.team else self._attempt
        with np.errstate(all="ignore"):  # Optimisers try wild values; what comes of it is reported as a miss.
            attempt(function, call, u, np.flatnonzero(~call.answered))
            if function.vectorized and not call.answered.all():
                self._find_what_raised(function, call, u)
        if costs is not None:
            counter += self._count(call.rows, times=costs - 1)
        self._count_misses(function, call)
        return recording.end(call.values) if recording else call.values

    def _record(self, recording: Recording, call: _Call, u: Array) -> None:
        tasks = self.tasks[call.rows]
        theta = call.theta.copy()
        recording.begin(Recorded(tasks, theta, hash_rows(u), call.values, call.answered, new=~call.answered))
        self.recorded_bytes += 2 * call.rows.nbytes + call.theta.nbytes + call.values.nbytes

    def _count_misses(self, function: Function, call: _Call) -> None:
        missed = np.flatnonzero(are_misses(call.values))
        if not len(missed):
            return
        call.values[missed] = function.miss
        self.failures += self._count(call.rows[missed])
        by_u_vector_and_theta = np.lexsort((*call.theta[missed].T[::-1], self.u_index[call.rows[missed]]))
        self._note(call, missed[by_u_vector_and_theta[0]], f"{function.name} returned NaN or infinity")

    def _attempt_as_team(self, function: Function, call: _Call, u: Array, todo: Array) -> None:
        assert self.team
        for lap in self.team.laps(len(todo), function.vectorized):
            own, *lent = (todo[share] for share in lap)
            requests = [Request(function.name, call.theta[at], u[at], self.u_index[call.rows[at]]) for at in lent]
            try:
                self.team.send(requests)
                self._attempt(function, call, u, own)
            finally:  # Even at a stop, what the helpers have done is kept.
                replies = list(zip(lent, self.team.gather(), strict=False))
                for entries, answers in replies:
                    call.values[entries] = answers.values
                    call.answered[entries] = answers.answered
                    self.failure = foremost(self.failure, answers.failure)
            for entries, answers in replies:
                if answers.broken_off:
                    self._attempt(function, call, u, entries[~answers.answered])

    def _attempt(self, function: Function, call: _Call, u: Array, todo: Array) -> None:
        """A vectorised call that raises leaves its rows unanswered."""
        if not function.vectorized or len(todo) <= 1:
            return self._call_singly(function, call, u, todo)
        u_index = self.u_index[call.rows[todo]]
        entries = todo if len(todo) < len(u) else slice(None)
        try:
            self._monitor.enter(u_index.min(), u_index.max())
            call.values[entries] = function.evaluate(call.theta.take(todo, axis=0), u.take(todo, axis=0))
            call.answered[entries] = True
        except Exception:
            pass
        finally:
            self._monitor.leave()

    def _find_what_raised(self, function: Function, call: _Call, u: Array) -> None:
        """One bad row must not cost the others."""
        if function.name == SIMULATE:
            self._pause_overdrawn(self._count(call.rows[~call.answered]))
            self.repeats += self._count(call.rows[~call.answered])
        self._call_singly(function, call, u, np.flatnonzero(~call.answered & ~self.paused[call.rows]))

    def _call_singly(self, function: Function, call: _Call, u: Array, todo: Array) -> None:
        thetas = call.theta.take(todo, axis=0)
        us = u.take(todo, axis=0)
        entries: list = todo.tolist()
        if function.vectorized:
            thetas = thetas[:, None]
            us = us[:, None]
        u_indices = self.u_index[call.rows[todo]].tolist()
        for entry, u_index, one_theta, one_u in zip(entries, u_indices, thetas, us, strict=True):
            try:
                self._monitor.enter(u_index, u_index)
                values = function.evaluate(one_theta, one_u)
                call.values[entry] = values[0] if function.vectorized else values
            except Exception as error:
                self._note(call, entry, f"{type(error).__name__}: {error}", error)
            finally:
                self._monitor.leave()
            call.answered[entry] = True

    def _note(self, call: _Call, entry: int, text: str, error: Exception | None = None) -> None:
        row = call.rows[entry]
        u_index = int(self.u_index[row])
        theta = call.theta[entry].tolist()
        outranked = self.failure and self.failure.precedence <= (u_index, error is None, theta)
        if self.paused[row] or outranked:
            return
        where = "".join(traceback.format_exception(error)) if error else ""
        self.failure = Failure(u_index, theta, text, where, wrong_shape=isinstance(error, WrongShape))

    def _count(self, rows: Array, chosen: Array | slice = slice(None), times: Array | None = None) -> Array:
        """For each task, its chosen requests, each so many times."""
        counts = np.bincount(rows[chosen], None if times is None else times[chosen], minlength=len(self.tasks))
        return counts.astype(np.int64, copy=False)
