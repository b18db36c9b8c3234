"""The course of a run that pins draws: one pilot after another, until one finds the simulator as it was assumed."""

import itertools
from dataclasses import dataclass

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver, Setup
from omc_mpi.inference.verdicts import Judged
from omc_mpi.methods.exact.pinning import recognising
from omc_mpi.methods.exact.pinning.inspection import Inspector
from omc_mpi.methods.exact.pinning.pilot import Pilot
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.results import findings

MOST_SURPRISES = 3  # A pilot is done again if the simulator turns out to be another than it seemed.


@dataclass
class Pinning:
    setup: Setup
    driver: Driver
    inspector: Inspector

    def run(self, program: Program) -> Judged[Program]:
        """Gives the posterior, unless the program that it returns has readings that must be solved for."""
        if program.readings.pinned.any() or (not program.needs_solving and self.inspector.groups_of(program)):
            program = yield from self.inspector.under_rare_events("first", program)
        if not (program.needs_solving or program.readings.in_order) and program.readings.pinned.any():
            self.inspector.report_distant_folds("corners", program)
        like_a_series = None if program.needs_solving else recognising.by_its_pins(self.inspector, program)
        if like_a_series:
            self.driver.report(like_a_series)
        surprises = 0
        legacy = None
        for number in itertools.count(1):
            if program.needs_solving:
                break
            target = PinnedTarget.of(program, self.inspector.groups_of(program))
            pilot = Pilot(self.setup, self.driver, self.inspector, f"pinned{number}", target)
            if pilot.tenure.is_obsolete():
                pilot.tenure.pass_over()
                continue
            checked = yield from pilot.prepare(legacy)
            legacy = None
            if checked.pins_like(program) and not checked.needs_solving:
                legacy = yield from pilot.sample(checked)
                if legacy is None:
                    return checked
            else:
                pilot.tenure.note_surprise()
                surprises += 1
                if surprises == MOST_SURPRISES:
                    raise InputError(findings.DRAWS_VARY())
            program = checked
        return program
