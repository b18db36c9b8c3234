"""Sending out scouts, and making pins from all that they and the filters have seen so far."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver, Plan, Setup, Stage
from omc_mpi.methods.exact.filtering.cells import CellScout, Evidence
from omc_mpi.methods.exact.filtering.concluding import can_match_by_chance, with_cells
from omc_mpi.methods.exact.filtering.matching import Candidates, Matcher, Matches
from omc_mpi.methods.exact.filtering.passes import Requests, first_error
from omc_mpi.methods.exact.filtering.pins import Cell, Pins, Series
from omc_mpi.methods.exact.filtering.scouts import Scout
from omc_mpi.methods.exact.scores import theta_at
from omc_mpi.model.steps import label_of_time
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.stepping.form import with_gaps

SCOUTS = 24
WITNESSES = 4  # The scouts that probe each time.
BLIND_COPIES = 8
STAGE_SHARE = 0.15  # Of the budget, at most. Most scouts take a few dozen simulations.
MOST_CONSTANTS = 4
MOSTLY = 0.5


@dataclass
class ScoutedPoints(Rows):
    point: Array


@dataclass(frozen=True)
class Scouting(Plan[Any]):
    label: str
    copies: int
    limit: int

    def advance(self, setup: Setup, evaluator: Evaluator, carried: ScoutedPoints) -> Any:
        seed = Stream(setup.settings.seed, f"scout {self.label}").uniform(evaluator.tasks, 1)[:, 0]
        requests = Requests.alike(seed, copies=self.copies, limit=self.limit, turn=evaluator.tasks)
        theta = theta_at(setup.model.prior, carried.point)
        return self.gives.from_records(evaluator.statistics(np.arange(len(seed)), theta, requests.to_records()))


@dataclass(frozen=True)
class Matching(Scouting):
    gives = Matches


@dataclass(frozen=True)
class Probing(Scouting):
    gives = Evidence


class StepInspector:
    """A reading that cannot be pinned raises `InputError`, with a finding, so that `auto` can turn elsewhere."""

    def __init__(self, setup: Setup, driver: Driver, *, budget: float) -> None:
        self._model = setup.model
        self._driver = driver
        self._ration = math.ceil(STAGE_SHARE * budget / SCOUTS)
        assert self._model._steps
        self._steps = self._model._steps
        times = len(self._steps.times)
        self.pins = Pins.blind(Series(np.zeros((times, self._model._observation.size // times))))
        self._stages = 0
        self._matches: Matches | None = None
        self._evidence: Evidence | None = None
        self._constants: list[list[float]] = [[] for _ in self.pins.wave]
        self._distrusted = np.zeros(len(self.pins.wave), bool)  # Entries whose fixed pins have failed.
        self._folded = np.zeros(len(self.pins.wave), bool)

    def first_look(self, points: Array) -> None:
        """At draws from the prior. The data are not followed, so a fold counts only if it is usual."""
        self._match(points, self.pins, copies=BLIND_COPIES)
        evidence = self._probe(points, Pins.blind(self._tested.series), copies=BLIND_COPIES)
        self._conclude(folded=evidence.folded.sum(axis=(0, 1)) > MOSTLY * evidence.probed.sum(axis=(0, 1)))

    def audit(self, points: Array, *, copies: int) -> None:
        """Near the posterior, along filters."""
        self._match(points, self.pins, copies=copies)
        self._conclude(folded=self._probe(points, self.pins, copies=copies).folded.sum(axis=(0, 1)) > 0)

    def learn_from(self, surprises: Array, points: Array, *, copies: int) -> None:
        """From the `surprises` of filters, and points at which they had some."""
        unexplained = np.zeros(len(self._folded), bool)
        for entry, constants in enumerate(self._constants):
            odd = surprises[:, :, entry]
            values, counts = np.unique(odd[~np.isnan(odd)], return_counts=True)
            repeated = values[(counts > 2) & np.isfinite(values)]  # One filter gives a lone reading twice.
            room = len(constants) + len(repeated) <= MOST_CONSTANTS
            if room and len(repeated) == len(values):
                constants += repeated.tolist()
            else:
                unexplained[entry] = True
        if not unexplained.any():
            return self._conclude(folded=self._folded)
        known = len(self.pins.draws)
        hopeless = unexplained & ~np.isin(self.pins.kind, (Cell.POINT, Cell.RANGE)).any(axis=0)
        self._distrusted |= unexplained
        self.audit(points, copies=copies)
        if hopeless.any() and len(self.pins.draws) == known:
            raise InputError(findings.READING_UNPINNED(name=self.label(entry=int(hopeless.argmax()))))
        return None

    def label(self, *, entry: int) -> str:
        """How a message names an entry."""
        names = self._model._observation.all_names
        if names:
            return repr(names[self._positions[0, entry]].partition("[")[0])
        return "the reading" if len(self._folded) == 1 else f"entry {entry} of the reading"

    def time(self, index: int) -> str:
        return label_of_time(self._steps, index)

    def _match(self, points: Array, carrying: Pins, *, copies: int) -> None:
        matches = self._send(Matcher(carrying, SCOUTS // WITNESSES), Matching, points, copies)
        self._matches = matches if self._matches is None else self._matches + matches
        self._positions = self._matches.positions.max(axis=0)
        if not self._positions.any() and self._positions.size > 1:
            raise InputError(str(findings.COPIES_FAIL(error=first_error(matches.error))))
        series = Series(with_gaps(self._model)[self._positions])
        candidates = Candidates(self._matches)
        draws, wave = candidates.choose(observed=np.isfinite(series.data).sum(axis=0) > 0)
        self._distrusted |= candidates.overlapping(draws, entries=len(wave))
        if draws.to_records().tobytes() != self.pins.draws.to_records().tobytes():
            self._evidence = None
        self._tested = replace(Pins.blind(series), draws=draws, wave=wave)

    def _probe(self, points: Array, carrying: Pins, *, copies: int) -> Evidence:
        evidence = self._send(CellScout(carrying, SCOUTS // WITNESSES, self._tested), Probing, points, copies)
        evidence = evidence[evidence.cost > 0]
        self._evidence = evidence if self._evidence is None else self._evidence + evidence
        return evidence

    def _send(self, scout: Scout, plan: type[Scouting], points: Array, copies: int) -> Any:
        self._stages += 1
        name = f"scouts{self._stages}"
        limit = math.ceil(copies * scout.pins.most_passes) + self._ration
        carried = ScoutedPoints(np.resize(points, (SCOUTS, points.shape[1])))
        stage = Stage(name, plan(name, copies, limit), SCOUTS, carried, typical_cost=limit, transform=scout)
        return self._driver.run(stage).rows

    def _conclude(self, *, folded: Array) -> None:
        """A fold has several roots, so such an entry is left to chance. That needs readings that can tie."""
        assert self._evidence
        self._folded |= folded
        tested = self._tested
        constants = np.array([[*own, *[np.nan] * MOST_CONSTANTS][:MOST_CONSTANTS] for own in self._constants])
        pins = replace(tested, draws=tested.draws[~self._folded[tested.draws.entry]], constants=constants)
        self.pins = with_cells(pins, self._evidence).searching(self._distrusted[None])
        unpinned = (self.pins.kind == Cell.CHANCE).any(axis=0) & ~can_match_by_chance(self.pins, self._evidence)
        if unpinned.any():
            entry = int(unpinned.argmax())
            kind = findings.READING_FOLDED if self._folded[entry] else findings.READING_UNPINNED
            raise InputError(kind(name=self.label(entry=entry)))
