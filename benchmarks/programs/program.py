"""A finished program: its text, its data and its likelihood."""

from dataclasses import dataclass

import numpy as np

from benchmarks.programs.designs import Groups, NormalEffects
from benchmarks.programs.draft import Ending
from benchmarks.programs.laws import Law, Scope
from benchmarks.programs.unknowns import Unknown
from omc_mpi import Model
from omc_mpi.numerics.arrays import Array

USUAL_NODES = 81  # For a group's effect.
FILE = """import numpy as np
{scipy}
import omc_mpi
from omc_mpi.priors import {priors}

{source}


priors = {{{entries}}}
observed = {observed}
model = omc_mpi.Model(simulate, priors, observed)
"""


@dataclass(frozen=True)
class Program:
    features: tuple[str, ...]
    source: str
    """The simulator and its constants."""
    parameters: dict[str, Unknown]
    shared: dict[str, Unknown]
    """The draws that are made once. Given these and its group's, each reading depends on no other but the last."""
    constants: dict[str, float]
    law: Law
    groups: Groups
    normal_effects: NormalEffects | None
    """If there are any, they give the likelihood in place of the `law`."""
    ending: Ending
    truth: Scope
    """The parameters and shared draws behind the data."""
    observed: Array

    def file(self) -> str:
        """A whole model file."""
        kinds = {prior.text.partition("(")[0] for prior in self.parameters.values()}
        light = sorted(kind for kind in kinds if not kind.startswith("stats."))
        return FILE.format(
            scipy="from scipy import stats\n" * (len(light) < len(kinds)),
            priors=", ".join(light),
            source=self.source,
            entries=", ".join(f'"{name}": {prior.text}' for name, prior in self.parameters.items()),
            observed=self.observed.tolist(),
        )

    def model(self) -> Model:
        namespace: Scope = {"__name__": "generated"}
        exec(self.file(), namespace)
        return namespace["model"]

    def scope(self, readings: Array) -> Scope:
        """What the law needs besides the unknowns. Readings run along the last axis."""
        size = readings.shape[-1]
        last = np.concatenate([np.zeros_like(readings[..., :1]), readings[..., :-1]], axis=-1)
        return self.constants | {"x": 2 * np.arange(1, size + 1) / size, "last": last}

    def log_likelihood(self, unknowns: Scope, nodes: int = USUAL_NODES) -> Array:
        """A reading on an atom counts by its mass, and any other by its density.

        `unknowns` has the parameters and the shared draws, as arrays whose last axis has length 1.
        """
        readings = self.ending.undo(self.observed)
        known = self.scope(readings)
        if self.normal_effects is not None:
            return self.normal_effects.log_density(readings, known | unknowns)
        # A draw from a density never lands on an atom, so the truth shows which readings are atoms.
        at_the_truth = self.groups.scope_at_nodes(known | self.truth, nodes)[0]
        on_atom = (self.law.mass(readings, at_the_truth) > 0).reshape(-1, len(readings)).any(axis=0)

        def terms(scope: Scope) -> Array:
            masses = self.law.mass(readings, scope) if on_atom.any() else 0
            densities = 0 if on_atom.all() else self.law.density(readings, scope)
            return np.log(np.maximum(np.where(on_atom, masses, densities), 0))

        with np.errstate(all="ignore"):
            total = self.groups.log_likelihood(terms, known | unknowns, nodes)
        return total + self.ending.log_ways(self.observed)
