"""Bringing the checkpoint of an earlier release up to date. The methods themselves know of no release but this one.

Every step can be done twice, so a kill in the middle does no harm.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.checkpoint import format2, records
from omc_mpi.checkpoint.archive import Content
from omc_mpi.checkpoint.folder import Checkpoint, save_part
from omc_mpi.checkpoint.identity import Identity
from omc_mpi.checkpoint.parts import COUNTS, Part, StageEntry, Tally
from omc_mpi.checkpoint.plans import Plans
from omc_mpi.checkpoint.sequel import UPGRADED, FinalRound, Sequel
from omc_mpi.checkpoint.state import RunState
from omc_mpi.inference.stages import Method
from omc_mpi.methods import method_class
from omc_mpi.methods.exact.sampler import POOLED_ROUNDS
from omc_mpi.methods.exact.target import MATERIAL_WEIGHT
from omc_mpi.model.data.names import listing
from omc_mpi.numerics.arrays import Array, Fields, take
from omc_mpi.numerics.weights import effective_size, normalise
from omc_mpi.results import findings

BEFORE_TRACES = ("0.1.0", "0.2.0")
ABC_METHODS = ("rejection", "importance", "smc", "aw-smc")
REPLAYS_FORMAT_1_UNTIL = {"omc": 3, "robust": 3} | dict.fromkeys(ABC_METHODS, 2)
"""The last revision of each method whose tasks ask for the same simulations as those of release 0.1.0. Its journals
hold θ but not u, so they would mislead any other."""
CHOICES_OF_0_1_0 = {"scaling": 0.0, "steered": False, "any-start": False, "keeps-residuals": False}
"""What that release did without a choice. A run that began under it keeps its units and its random numbers."""
CARRIED_ROUND = UPGRADED + format2.FINAL_ROUND


def replays_format_1(method: Method) -> bool:
    return method.revision <= REPLAYS_FORMAT_1_UNTIL.get(method.setup.settings.method, 0)


def upgrade(checkpoint: Checkpoint, old: Identity, state: RunState, tell: Callable[[str], None]) -> None:
    """`state.earlier` must have the counts of every saved stage. The state is changed, and saved."""
    if old.release in BEFORE_TRACES:
        _Upgrade(checkpoint, old, state, tell).run()


@dataclass
class _Upgrade:
    checkpoint: Checkpoint
    old: Identity
    state: RunState
    tell: Callable[[str], None]

    def __post_init__(self) -> None:
        self._method = self.old.settings["method"]
        self._prefix = f"{self.state.method}." if self.state.method else ""
        self._plans = Plans(self.checkpoint, method_class(self._method), on_setting_aside=lambda name: None)

    def run(self) -> None:
        if self.state.first_revision == 1 and self._method in REPLAYS_FORMAT_1_UNTIL:
            for name, choice in CHOICES_OF_0_1_0.items():
                self._plans.first(f"{name}.choice", choice)
        sequel = self.checkpoint.load_as(Sequel, "sequel") or self._plan_sequel()
        if sequel:
            self.checkpoint.save("sequel", records.encode(sequel))
        if sequel and sequel.final:
            self._keep_only_the_final_round(sequel.final)
        elif sequel:
            self._keep_only_the_chosen_method()
        elif self._method == "exact":
            self._retire(lambda name: True, done_again=True)
        else:
            self._retire(_is_of_exact_or_census, done_again=True)

    def _plan_sequel(self) -> Sequel | None:
        chosen = self.state.method
        if (chosen or self._method) == "exact":
            final = self._carry_over_final_round()
            return Sequel(chosen, final) if final else None
        past_its_pilot = any(name.startswith("omc.round") for name in self.state.earlier)
        return Sequel(chosen) if chosen == "synthetic" or past_its_pilot else None

    def _keep_only_the_chosen_method(self) -> None:
        self._retire(lambda name: not name.startswith(self._prefix), done_again=False)
        self._retire(lambda name: bool(format2.CENSUS.fullmatch(name)), done_again=True)

    def _keep_only_the_final_round(self, final: FinalRound) -> None:
        state = self.state
        entry = self._carried_entry(final, size=self.checkpoint.begun(CARRIED_ROUND))
        if CARRIED_ROUND not in state.earlier:
            kept = self.checkpoint.tally(entry).counts()
            old_name = self._prefix + format2.FINAL_ROUND
            state.earlier[old_name] = np.subtract(state.earlier[old_name], kept).tolist()
            state.earlier[CARRIED_ROUND] = kept
            state.lasting_warnings += filter(format2.PILOT_WARNING.search, state.warnings)
            if state.finished:
                state.finished = replace(state.finished, entry=entry)
            self.tell(
                f"The {entry.size} finished particles of its final round are kept, and the rest get a proposal that is "
                f"fitted to them. Unfinished ones, with {state.earlier[old_name][0]} simulations, are drawn again."
            )
        self._retire(lambda name: not name.startswith(UPGRADED), done_again=False)

    def _retire(self, is_stale: Callable[[str], bool], *, done_again: bool) -> None:
        """Set aside the stages and choices with such names. What they cost stays spent."""
        state = self.state
        stale = [name for name in state.earlier if name != "preflight" and is_stale(name)]
        spent = state.written_off[0]
        for name in stale:
            state.write_off(state.earlier.pop(name))
            state.counts.pop(name, None)
        state.readable = [entry for entry in state.readable if entry.name not in stale]
        if state.finished and state.finished.entry.name in stale:
            state.finished = None
        self.checkpoint.save("account", records.encode(state))
        self.checkpoint.set_aside(is_stale)
        if stale and done_again:
            cost = state.written_off[0] - spent
            self.tell(f"This release does {listing(stale)} differently, so {cost} simulations are done again.")

    def _carry_over_final_round(self) -> FinalRound | None:
        """Save its finished particles as a round of today's, numbered from 0 in their order."""
        name = self._prefix + format2.FINAL_ROUND
        tally = self._tally(name)
        if tally is None or not tally.done.any():
            return None
        plan = self._plan(name)["plan"]
        rows = format2.weighed(take(tally.fields, tally.done), plan)
        last_rounds = [*self._last_drafts(plan, rows["point"].shape[1]), rows]
        points, log_weights = _pooled(last_rounds)
        largest = max(last_rounds[-2:], key=lambda each: len(each["point"]))
        content = {
            "target": format2.target(plan, self._layout(), self._last_match(), self.old.observed),
            "points": points,
            "log_weights": log_weights,
            "cost": max(1.0, float(largest["simulations"].mean())),
            "efficiency": effective_size(_weights(largest)) / len(largest["point"]),
        }
        final = records.decode(FinalRound, content)
        self._save_carried(final, rows, tally)
        self._warn_if_costly_draws_are_lost(name, tally)
        return final

    def _save_carried(self, final: FinalRound, rows: Fields, tally: Tally) -> None:
        size = int(tally.done.sum())
        counts: Fields = {name: np.zeros(size, np.int64) for name in COUNTS}
        counts["_spent"] = tally.costs[tally.done]
        part = Part([rows | counts | {"_task": np.arange(size)}], failure=tally.failure)
        assert self.checkpoint.folder
        save_part(self.checkpoint.folder / f"{CARRIED_ROUND}--kept", self._carried_entry(final, size).digest, part)
        no_tasks = np.zeros(0, np.int64)
        wave = {"repeats": 0, "tasks": no_tasks, "allowance": no_tasks, "opened": size}
        self.checkpoint.save(f"{CARRIED_ROUND}.wave", wave)

    def _carried_entry(self, final: FinalRound, size: int) -> StageEntry:
        saved = self._plans.first(f"{CARRIED_ROUND}.plan", replace(final.target, label="final"), epsilon=0.0)
        return StageEntry(CARRIED_ROUND, saved.digest, size, epsilon=0.0, evidence=True)

    def _warn_if_costly_draws_are_lost(self, name: str, tally: Tally) -> None:
        """A budget pauses the draws that cost most, and new draws are no fair stand-ins for those."""
        paused: set[int] = set()
        for part in self.checkpoint.parts(name):
            last_finished = max((batch["_task"].max() for batch in part.batches), default=0)
            for journal in part.journals[0].values():
                paused.update(journal.task[(journal.task < last_finished) & ~tally.done[journal.task]].tolist())
        share = len(paused) / tally.done.sum()
        if share > MATERIAL_WEIGHT:
            self.state.lasting_warnings.append(str(findings.COSTLY_DRAWS_REPLACED(share=share)))
            self.checkpoint.save("account", records.encode(self.state))

    def _last_drafts(self, final_plan: Content, dim: int) -> list[Fields]:
        drafts = []
        for name in self._names(format2.DRAFT)[-POOLED_ROUNDS:]:
            rows = self._rows(name)
            if rows:
                drafts.append(format2.weighed(rows, final_plan))
        return [rows for rows in drafts if rows["point"].shape[1] == dim]

    def _layout(self) -> Content:
        census = None if self.old.u_dim else self._rows(self._names(format2.CENSUS)[0])
        return format2.layout(census, self.old.u_dim)

    def _last_match(self) -> Content | None:
        if self.old.u_dim:
            return None
        return {name: column[0] for name, column in self._rows(self._names(format2.MATCH)[-1]).items()}

    def _names(self, pattern: re.Pattern[str]) -> list[str]:
        """Of the saved stages, in the order that they ran."""
        return [name for name in self.state.earlier if pattern.fullmatch(name)]

    def _plan(self, stage: str) -> Content:
        return self.checkpoint.load(f"{stage}.plan") or {}

    def _tally(self, stage: str) -> Tally | None:
        plan = self._plan(stage)
        if not plan:
            return None
        size = self.checkpoint.begun(stage)
        return self.checkpoint.tally(StageEntry(stage, plan["digest"], size, epsilon=None, evidence=False))

    def _rows(self, stage: str) -> Fields:
        tally = self._tally(stage)
        return take(tally.fields, tally.done) if tally else {}


def _is_of_exact_or_census(name: str) -> bool:
    return name.startswith("exact.") or name == "match" or bool(format2.CENSUS.fullmatch(name))


def _weights(rows: Fields) -> Array:
    return normalise(np.logaddexp.reduce(rows["log_weight"], axis=1))


def _pooled(rounds: list[Fields]) -> tuple[Array, Array]:
    """The points that have weight, and their log weights. Each round counts by its ESS."""
    points = np.concatenate([rows["point"] for rows in rounds])
    weights = np.concatenate([each * effective_size(each) for each in map(_weights, rounds)])
    return points[weights > 0], np.log(weights[weights > 0])
