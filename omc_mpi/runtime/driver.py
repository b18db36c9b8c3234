"""The one driver. On rank 0 it runs a method's stages across the ranks, and keeps the checkpoint and budget."""

import contextlib
import dataclasses
from dataclasses import dataclass

import numpy as np

from omc_mpi.checkpoint import records
from omc_mpi.checkpoint.folder import Checkpoint
from omc_mpi.checkpoint.parts import StageEntry, Tally
from omc_mpi.checkpoint.plans import Plans, saved_name
from omc_mpi.checkpoint.state import RoundSample, RunState, better
from omc_mpi.checkpoint.upgrading import replays_format_1
from omc_mpi.errors import NoWeight
from omc_mpi.inference.closing import BudgetSpent, Closing, closing_share
from omc_mpi.inference.stages import Choice, R, Stage, StageResult
from omc_mpi.numerics.arrays import Array
from omc_mpi.results import findings
from omc_mpi.results.checks.counsel import Doubt
from omc_mpi.results.checks.diagnostics import explain_no_weight, failure_report
from omc_mpi.results.findings import Finding
from omc_mpi.runtime.keeping import may_keep
from omc_mpi.runtime.process.communicator import Communicator
from omc_mpi.runtime.process.stopping import Stopper
from omc_mpi.runtime.process.threads import Threads
from omc_mpi.runtime.progress import Log
from omc_mpi.runtime.work.budget import NO_WAVE, Wave, wave_after
from omc_mpi.runtime.work.orders import Order, Orders
from omc_mpi.runtime.work.recall import Recall
from omc_mpi.runtime.work.usage import Usage
from omc_mpi.runtime.work.worker import Worker
from omc_mpi.simulation.calling.function import SIMULATE
from omc_mpi.simulation.evaluation.journal import UNKNOWN_U, select


class Stopped(Exception):
    """By a signal or the time limit; its argument says which."""


@dataclass
class StageDriver:
    comm: Communicator
    worker: Worker
    checkpoint: Checkpoint
    state: RunState
    stopper: Stopper
    threads: Threads
    log: Log
    budget: int | None
    best: RoundSample | None = None
    """The round that the posterior would be read from now."""
    worked: bool = False
    """Whether anything had to be done that was not on disk."""

    @property
    def remaining(self) -> int | None:
        return None if self.budget is None else self.budget - self.state.spent

    def __post_init__(self) -> None:
        self._first_doubts = 0
        self.usage = Usage(self.comm.size, self.worker.seconds_per_call)
        self._plans = Plans(self.checkpoint, type(self.worker.method), self._write_off_from)

    def remember(self, name: str, choice: Choice) -> Choice:
        return self._plans.first(f"{name}.choice", choice).plan

    def begun(self, name: str, *, epsilon: float | None = None) -> int:
        return self.checkpoint.begun(saved_name(name, epsilon))

    def pass_over(self, prefix: str) -> None:
        for name in [name for name in self.state.earlier if name.startswith(prefix)]:
            self.state.counts[name] = self.state.earlier.pop(name)

    def turn_to(self, method: str) -> None:
        if self.state.method:
            self.best, self.state.rounds, self.state.doubts = None, {}, self.state.doubts[: self._first_doubts]
        self.state.method, self._first_doubts = method, len(self.state.doubts)
        self.tell_if_nothing_is_kept(method)

    def tell_if_nothing_is_kept(self, method: str) -> None:
        if self.worker.method.setup.model.keep and not may_keep(method):
            self.report(findings.CANNOT_KEEP(method=method))

    def report(self, finding: Finding) -> None:
        if finding.kind is findings.SCALED:
            self.state.scale = finding.facts["scale"]
        if finding.kind.cure:
            self.state.doubts.append(Doubt.of(finding))
        else:
            self.log.info(str(finding))

    def run(self, stage: Stage[R]) -> StageResult[R]:
        name = saved_name(stage.name, None if stage.draft else stage.epsilon)
        assert name not in self.state.counts, f"Two stages are named {name}."
        saved = self._plans.first(f"{name}.plan", stage.plan, stage.epsilon)
        stage = dataclasses.replace(stage, name=name, epsilon=saved.epsilon, plan=saved.plan)
        entry = StageEntry(name, saved.digest, stage.size, stage.epsilon, stage.evidence)
        tally = self.checkpoint.tally(entry)
        self.state.earlier.pop(stage.name, None)
        self.state.counts[stage.name] = tally.counts()
        self.state.readable = [*([self.best.entry] if self.best else []), entry]
        try:
            if not tally.done.all():
                self._tell_what_is_kept(stage, tally)
                self._finish(stage, entry.digest, tally)
        except (Stopped, BudgetSpent):
            self.best = better(self.best, RoundSample.of(entry, tally))
            raise
        finally:
            if tally.failure and not self.state.failure:
                self.state.failure = dataclasses.asdict(tally.failure)
        if sample := RoundSample.of(entry, tally):
            self.best = better(self.best, sample) if stage.draft else self._close_round(sample)
        return StageResult(stage.plan, stage.plan.gives.of(tally.fields), tally.fields["simulations"])

    def unspent(self, stage: Stage) -> int:
        """What the stage may still spend of a budget."""
        assert self.budget is not None
        extra = closing_share(self.worker.method.setup.settings.budget or 0) if isinstance(stage, Closing) else 0
        return self.budget + extra - self.state.totals()[0]

    def save_state(self) -> None:
        self.checkpoint.save("account", records.encode(self.state))

    def _write_off_from(self, unreadable: str) -> None:
        self.state.earlier.pop("preflight", None)
        lost = np.sum([[0, 0, 0], *self.state.earlier.values()], axis=0).tolist()
        self.state.write_off(lost)
        self.state.earlier.clear()
        self.save_state()
        self.log.always(
            f"This revision cannot read the saved {unreadable}, so it and the stages after it are set aside. Their "
            f"{lost[0]} simulations are done again; the stages before it are kept."
        )

    def _tell_what_is_kept(self, stage: Stage, tally: Tally) -> None:
        journal, method = tally.journals.get(SIMULATE), self.worker.method
        if journal is None and not tally.done.any():
            return
        text = f"{stage.name.partition('-')[0]}: {tally.done.sum()} of {stage.size} are done and kept."
        if journal and not replays_format_1(method) and (journal.u_hash == UNKNOWN_U).any():
            text += f" The {len(journal.task)} simulations of unfinished ones did not record u, and are done again."
        elif journal:
            text += f" Unfinished ones reuse their {journal.cost} simulations, as far as they ask for the same."
        self.log.info(text)

    def _finish(self, stage: Stage, digest: str, tally: Tally) -> None:
        self.save_state()
        if self.budget is None or not stage.plan.simulates:
            self._work(stage, digest, tally, np.flatnonzero(~tally.done), None)
            return
        saved = self.checkpoint.load(f"{stage.name}.wave") or {"repeats": 0, **vars(NO_WAVE)}
        repeats = saved.pop("repeats")
        wave = Wave(**saved).within(stage.size)
        self._redo_lost(stage, digest, tally, wave)
        # A replay does not see what was simulated twice, so after any of that the allowances are dealt anew.
        if tally.repeats <= repeats:
            wave = self._take_up(stage, digest, tally, wave)
        while not tally.done.all():
            following = wave_after(wave, stage, tally, self.unspent(stage))
            if following is None:
                raise BudgetSpent
            wave = following
            self.checkpoint.save(f"{stage.name}.wave", {"repeats": tally.repeats, **vars(wave)})
            self._work(stage, digest, tally, wave.tasks, wave.allowance)

    def _redo_lost(self, stage: Stage, digest: str, tally: Tally, wave: Wave) -> None:
        """Tasks of earlier waves are open only if their file was damaged. They cost what they did before."""
        lost = np.setdiff1d(np.flatnonzero(~tally.done[: wave.opened]), wave.tasks)
        self._work(stage, digest, tally, lost, None)

    def _take_up(self, stage: Stage, digest: str, tally: Tally, saved: Wave) -> Wave:
        """Finish a saved wave. Returns it with the allowances that its open tasks are known to need more than."""
        wave = saved.without(tally.done)
        spent = tally.spent_on(wave.tasks)
        # What it was promised may be gone: to an extension's earlier stages, or to later ones if its file was lost.
        if (wave.allowance - spent).clip(0).sum() > self.unspent(stage):
            return dataclasses.replace(wave, allowance=spent)
        self._work(stage, digest, tally, wave.tasks, wave.allowance)
        return saved

    def _work(self, stage: Stage, digest: str, tally: Tally, tasks: Array, allowance: Array | None) -> None:
        before, handed_back = tally.counts(), tasks
        while len(handed_back):
            if reason := self.stopper.poll():
                raise Stopped(reason)
            allowed = None if allowance is None else allowance[np.searchsorted(tasks, handed_back)]
            handed_back, stopped_by = self._deal(stage, digest, tally, handed_back, allowed)
            self.state.counts[stage.name] = tally.counts()
            self.worked |= tally.counts() != before or allowance is None
            if stopped_by:
                raise Stopped(stopped_by)

    def _deal(
        self, stage: Stage, digest: str, tally: Tally, tasks: Array, allowance: Array | None
    ) -> tuple[Array, str | None]:
        """From one boundary to the next. Returns the tasks that were handed back, and any reason to stop."""
        journals, counter, before = select(tally.journals, tasks), self.comm.counter, tally.counts()[0]
        pace = stage.typical_cost, stage.transform, self.usage.seconds_per_call
        whole = Order(stage.plan, digest, tasks, stage.carried, tasks, journals, allowance, None, *pace)
        start = counter.add(0) if counter else None
        orders = Orders(stage, whole, self.comm.size, start, self.checkpoint.part_stem(stage.name))
        recall, reports = Recall(self.comm, orders.others, lambda: not orders.narrow or self.worker.short_handed), []
        with (
            self.comm.ending_all_on_error(),
            self.log.progress(stage, int(tally.done.sum()), len(tasks)) as show,
            self.threads.simulating(),
        ):
            self.comm.send(orders.for_others())
            with counter.attended() if counter else contextlib.nullcontext():
                own = self.worker.work(orders.for_rank(0), recall.is_made, show, tally.add)
            if orders.recallable:
                recall.wait()
            for report in self.comm.collect(own, orders.others):
                reports.append(report)
                while report.parts:
                    tally.add(report.parts.pop(0))
        self.usage.add(sum(report.seconds for report in reports), tally.counts()[0] - before)
        handed_back = np.sort(np.concatenate([report.handed_back for report in reports]))
        return handed_back, next(filter(None, (report.stopped_by for report in reports)), None)

    def _close_round(self, sample: RoundSample) -> RoundSample:
        ensemble = sample.ensemble
        if not ensemble.accepted:
            simulations, failures, _ = self.state.totals()
            failed = [failure_report(failures, simulations, self.state.failure)] if failures else []
            raise NoWeight(explain_no_weight(ensemble), *failed, *self.state.doubts)
        row = self.state.rounds[sample.entry.name] = self.state.round_of(ensemble)
        tolerance = f", ε = {row.epsilon:g}" * bool(row.epsilon)
        accepted = f"{row.accepted} of {ensemble.size} accepted, " * bool(row.epsilon or row.accepted < ensemble.size)
        self.log.info(
            f"Round {len(self.state.rounds)}{tolerance}: {accepted}ESS {row.ess:.1f}, {row.simulations} simulations."
        )
        return sample
