"""The one evaluator that every simulation goes through. It counts, records, and turns failures into misses."""

import traceback
from dataclasses import dataclass

import numpy as np

from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.calling.function import SIMULATE, Function, WrongShape
from omc_mpi.simulation.evaluation.delegation import Answers, Errand, Team
from omc_mpi.simulation.evaluation.failure import Failure, foremost
from omc_mpi.simulation.evaluation.journal import Journal, Journals, Replay, hash_rows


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


@dataclass(frozen=True)
class _Recorded:
    call: _Call
    u_hash: Array
    new: Array
    """The requests that no journal answered."""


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
        self.spent, self.failures, self.derivatives, self.repeats = np.zeros((4, len(tasks)), np.int64)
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
        self._earlier = journals or {}
        self._replays = {name: Replay(journal, trust_unknown_u) for name, journal in self._earlier.items()}
        self._unused = {name: journal.lengths(tasks) for name, journal in self._earlier.items()}
        self._calls: dict[str, list[_Recorded]] | None = None if journals is None else {}

    def unused(self, function: str) -> Array | int:
        """Each task's calls that were paid for before a restart, and that it has not asked for since."""
        return self._unused.get(function, 0)

    def offers(self, function: str) -> bool:
        return function in self._functions

    def statistics(self, rows: Array, theta: Array, u: Array) -> Array:
        """f(θ, u) for each request. A row may be named more than once."""
        return self._serve(SIMULATE, rows, theta, u)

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
        journals = dict(self._earlier)
        for name, records in list((self._calls or {}).items()):
            # Later calls first: what is answered in them was asked after the earlier ones were complete.
            marks = [(record, record.new & record.call.answered) for record in records[::-1]]
            pieces = [
                Journal(self.tasks[record.call.rows], record.call.theta, record.u_hash, record.call.values)[mark]
                for record, mark in marks[::-1]
            ]
            if pieces:
                journals[name] = Journal.join([journals[name], *pieces] if name in journals else pieces)
        return journals

    def run_errand(self, errand: Errand, answers: Answers) -> None:
        """For another process's evaluator, which does the counting. This one has a task for each row."""
        call = _Call(np.arange(len(errand.theta)), errand.theta, answers.values, answers.answered)
        try:
            with np.errstate(all="ignore"):
                self._attempt(self._functions[errand.function], call, errand.u, call.rows)
        finally:
            answers.failure = self.failure

    def _serve(self, name: str, rows: Array, theta: Array, u: Array) -> Array:
        function = self._functions[name]
        values = np.full((len(rows), *function.shape), np.nan)
        admitted, replayed = self._admit(rows, theta), np.zeros(len(rows), bool)
        if name in self._replays:
            asked, recorded = np.flatnonzero(admitted), values[admitted]
            known = self._replays[name].fill(self.tasks[rows[asked]], theta[asked], hash_rows(u[asked]), recorded)
            values[asked], replayed[asked] = recorded, known
        if name == SIMULATE and self._allowance is not None:
            self._pause_overdrawn(rows[admitted & ~replayed])
            admitted &= ~self.halted[rows]
        if len(rows) and admitted.all():
            return self._answer(function, _Call(rows, theta, values, replayed), u)
        if admitted.any():
            call = _Call(rows[admitted], theta[admitted], values[admitted], replayed[admitted])
            values[admitted] = self._answer(function, call, u[admitted])
        values[~admitted] = np.nan
        return values

    def _admit(self, rows: Array, theta: Array) -> Array:
        if self._monitor.crashed:
            doomed = np.isin(self.u_index, list(self._monitor.crashed)) & ~self.halted
            self.halted |= doomed
            self.failures += doomed
        return self._model.prior.contains(theta) & ~self.halted[rows]

    def _pause_overdrawn(self, rows: Array) -> None:
        if self._allowance is not None:
            wanted, paid = self._count(rows), self.spent + self.unused(SIMULATE) + self.repeats
            self.paused |= (paid + wanted > self._allowance) & (wanted > 0) & ~self.halted
            self.halted |= self.paused

    def _answer(self, function: Function, call: _Call, u: Array) -> Array:
        rows, values = call.rows, call.values
        if self._calls is not None:
            call.rows, call.theta = rows.copy(), call.theta.copy()
            self._calls.setdefault(function.name, []).append(_Recorded(call, hash_rows(u), ~call.answered))
            self.recorded_bytes += 2 * rows.nbytes + call.theta.nbytes + values.nbytes
        if function.name in self._unused:
            self._unused[function.name] -= self._count(rows[call.answered])
        counter = self.spent if function.name == SIMULATE else self.derivatives
        counter += self._count(rows)
        with np.errstate(all="ignore"):  # Optimisers try wild values; what comes of it is reported as a miss.
            (self._attempt_as_team if self.team else self._attempt)(function, call, u, np.flatnonzero(~call.answered))
            if function.vectorized and not call.answered.all():
                self._find_what_raised(function, call, u)
        if not np.isfinite(values).all():
            missed = ~np.isfinite(values.reshape(len(rows), -1)).all(axis=1)
            values[missed] = np.nan
            self.failures += self._count(rows[missed])
            first = np.flatnonzero(missed)[np.lexsort((*call.theta[missed].T[::-1], self.u_index[rows[missed]]))[0]]
            self._note(call, first, f"{function.name} returned NaN or infinity")
        return values if self._calls is None else values.copy()

    def _attempt_as_team(self, function: Function, call: _Call, u: Array, todo: Array) -> None:
        assert self.team
        for lap in self.team.laps(len(todo), function.vectorized):
            own, *lent = (todo[share] for share in lap)
            errands = [Errand(function.name, call.theta[at], u[at], self.u_index[call.rows[at]]) for at in lent]
            try:
                self.team.send(errands)
                self._attempt(function, call, u, own)
            finally:  # Even at a stop, what the helpers have done is kept.
                replies = list(zip(lent, self.team.gather(), strict=False))
                for entries, answers in replies:
                    call.values[entries], call.answered[entries] = answers.values, answers.answered
                    self.failure = foremost(self.failure, answers.failure)
            for entries, answers in replies:
                if answers.broken_off:
                    self._attempt(function, call, u, entries[~answers.answered])

    def _attempt(self, function: Function, call: _Call, u: Array, todo: Array) -> None:
        """A vectorised call that raises leaves its rows unanswered."""
        if not function.vectorized or len(todo) <= 1:
            return self._call_singly(function, call, u, todo)
        u_index, entries = self.u_index[call.rows[todo]], todo if len(todo) < len(u) else slice(None)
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
            self._pause_overdrawn(call.rows[~call.answered])
            self.repeats += self._count(call.rows[~call.answered])
        self._call_singly(function, call, u, np.flatnonzero(~call.answered & ~self.paused[call.rows]))

    def _call_singly(self, function: Function, call: _Call, u: Array, todo: Array) -> None:
        thetas, us = call.theta.take(todo, axis=0), u.take(todo, axis=0)
        if function.vectorized:
            thetas, us = thetas[:, None], us[:, None]
        u_indices = self.u_index[call.rows[todo]].tolist()
        for entry, u_index, one_theta, one_u in zip(todo.tolist(), u_indices, thetas, us, strict=True):
            try:
                self._monitor.enter(u_index, u_index)
                call.values[entry] = function.evaluate(one_theta, one_u)
            except Exception as error:
                self._note(call, entry, f"{type(error).__name__}: {error}", error)
            finally:
                self._monitor.leave()
            call.answered[entry] = True

    def _note(self, call: _Call, entry: int, text: str, error: Exception | None = None) -> None:
        u_index, theta = int(self.u_index[call.rows[entry]]), call.theta[entry].tolist()
        outranked = self.failure and self.failure.precedence <= (u_index, error is None, theta)
        if not self.paused[call.rows[entry]] and not outranked:
            trace = "".join(traceback.format_exception(error)) if error else ""
            self.failure = Failure(u_index, theta, text, trace, isinstance(error, WrongShape))

    def _count(self, rows: Array) -> Array:
        return np.bincount(rows, minlength=len(self.tasks))
