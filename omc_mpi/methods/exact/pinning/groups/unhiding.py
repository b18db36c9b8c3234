"""Finding gates, and testing them. A gate and the draws under it hide each other at most bases."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Driver, Plan, Setup, Stage
from omc_mpi.inference.transforms import Traced
from omc_mpi.methods.exact.pinning.groups import sorting
from omc_mpi.methods.exact.pinning.groups.linking import Links
from omc_mpi.methods.exact.pinning.groups.partition import Partition
from omc_mpi.methods.exact.pinning.groups.signing import Signer, has_worked
from omc_mpi.methods.exact.pinning.probing import Probes
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.locating import LocatingTape

MOST_SITES = 12
LEVELS = np.array([-END, *np.linspace(-2.5, 2.5, 21), END])  # In scores.
SCANS = 32  # Of all gates at once, at each probe.
SCAN_SPREAD = 1.3  # In scores.


@dataclass(frozen=True)
class GateSearch:
    signer: Signer
    latent: Array
    sites: Array  # Of the latent draws, like the next.
    discrete: Array

    def closer_links(self, first: Links, probes: Probes) -> Links | None:
        """`None` unless the `first` links suggest gates, and these bear that out."""
        left_out = sorting.may_be_gates(first, steps=self._steps(first), sites=self.sites)
        has_no_pin = first.any_change @ ~self.signer.program.readings.pinned > 0
        if not (left_out & has_no_pin).any() or len(np.unique(self.sites)) > MOST_SITES:
            return None
        links = self._links_by_site(probes[:1])
        steps = self._steps(links)
        if not self.gates(links).any():
            return None
        for row in range(len(probes)):
            base = self._telling_base(probes[[row]], links, steps)
            if base is None:
                return None
            links = self._with_more(links, base, ~steps)
        return links if self.gates(links).any() else None

    def gates(self, links: Links) -> Array:
        return sorting.gates(links, steps=self._steps(links), sites=self.sites)

    def _steps(self, links: Links) -> Array:
        return sorting.step_draws(links, discrete=self.discrete, pinned=self.signer.program.readings.pinned)

    def _links_by_site(self, probe: Probes) -> Links:
        """Afresh, and one line's draws at a time: a gate may open at the end at which the draws under it close."""
        links = Links.none(len(self.latent), len(self.signer.program.readings))
        for base in (probe, *(self.signer.moved(probe, self.latent, end) for end in (-END, END))):
            for site in np.unique(self.sites):
                links = self._with_more(links, base, self.sites == site)
        return links

    def _telling_base(self, probe: Probes, links: Links, steps: Array) -> Probes | None:
        """With each step draw at a level, if there is one, at which its readings depend on the other draws.

        `None` if a reading turns back. The range that gives the data could then be missed in one state, and the other
        state would hide the loss.
        """
        signer = self.signer
        copies = signer.moved(probe, self.latent[steps], LEVELS[:, None])
        low, high = (signer.signatures(signer.moved(copies, self.latent[~steps], end)) for end in (-END, END))
        rises = np.diff(np.hstack([low[:, 0], high[:, 0]]), axis=0)
        if ((rises > 0).any(axis=0) & (rises < 0).any(axis=0)).any():
            return None
        differs = (np.abs(low - high) > 0).any(axis=1)
        return signer.moved(probe, self.latent[steps], LEVELS[(links.any_change @ differs.T).argmax(axis=1)][steps])

    def _with_more(self, links: Links, probe: Probes, draws: Array) -> Links:
        at_base = self.signer.signatures(probe)
        more = self.signer.links_at(probe, at_base, self.latent[draws]) if has_worked(at_base) else None
        return links if more is None else links.with_rows(np.flatnonzero(draws), more)


def shows_a_third_state(signer: Signer, gates: Partition, probes: Probes) -> bool:
    """Whether the readings under some gate are ever unlike those at both of its ends."""
    stream = Stream(signer.setup.settings.seed, "gates")
    for row in range(len(probes)):
        scores = SCAN_SPREAD * stream.normal(np.arange(SCANS), len(gates), draw=row)
        scores[:2] = [[-END], [END]]
        scan = signer.signatures(signer.moved(probes[[row]], gates.columns[:, 0], scores))
        unlike_low, unlike_high = (gates.totals((np.abs(scan - end) > 0).sum(axis=1)) > 0 for end in scan[:2])
        if (unlike_low & unlike_high)[:, :-1].any():
            return True
    return False


@dataclass
class Scanned(Rows):
    third_state: Array  # (1,)


@dataclass(frozen=True)
class ScanGates(Plan[Scanned]):
    program: Program
    gates: Partition
    probes: Probes
    gives = Scanned

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Scanned:
        return Scanned(np.array([shows_a_third_state(Signer(setup, evaluator, self.program), self.gates, self.probes)]))

    def finds_a_third_state(self, driver: Driver, name: str) -> bool:
        transform = Traced(self.program.layout, LocatingTape)
        stage = Stage(name, self, size=1, typical_cost=SCANS * len(self.probes), transform=transform)
        return bool(driver.run(stage).rows.third_state[0])
