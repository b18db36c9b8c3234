"""The pilot: learn how to differentiate the simulator, find points that reproduce the data, or refuse."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.methods.exact import probe
from omc_mpi.methods.exact.space import REACH
from omc_mpi.methods.exact.stencil import Stencil
from omc_mpi.numerics.arrays import Array, Fields, Plan, concatenate, row_dot, row_norm, take
from omc_mpi.numerics.streams import Stream

PROBES = 6
PROBE_BATCHES = 30
SEARCHES = 64
LEAST_SEARCHES = 8
SEARCH_BATCHES = 4
SEARCHES_BETWEEN = 24
MOST_MODES = 12
"""More than this are a ridge, or are scattered and get a warning of their own."""
TYPICAL_ITERATIONS = 15
ENOUGH_LANDINGS = 24
FEW_LANDINGS = 3
USE_ROBUST = "Use --method robust, with --overwrite."


@dataclass(frozen=True)
class Survey:
    step: float
    pattern: Array
    """`(Dy, D)`: where the Jacobian has been seen to differ from zero."""
    units: Array
    """How far each residual typically moves for a unit change of z."""
    z: Array
    """Landings: points that reproduce the data and that the prior finds plausible."""
    jacobians: Array

    def plan(self, work: str) -> Plan:
        return {"work": work, "step": self.step, "pattern": self.pattern, "units": self.units}

    @property
    def jacobian_cost(self) -> int:
        return Stencil(np.eye(self.pattern.shape[1]), self.pattern).cost + 1


def settle(driver: Driver, name: str, choice: int) -> int:
    """The choice that was first made under this name, before any change of --budget or --particles."""
    return driver.remember(name, {"choice": choice})["choice"]


def run_pilot(driver: Driver, setup: Setup, allowance: float) -> Survey:
    """`allowance` is the number of simulations that the searches should keep within."""
    survey = _probe(driver, setup)
    cost, dim = TYPICAL_ITERATIONS * (survey.jacobian_cost + 1), survey.pattern.shape[1]
    batches: list[Fields] = []
    for batch in range(SEARCH_BATCHES):
        name = f"search-{batch + 1}"
        size = settle(driver, name, int(np.clip(allowance / cost, LEAST_SEARCHES, SEARCHES)))
        starts = Stream(setup.settings.seed, "exact search").normal(batch * SEARCHES + np.arange(size), dim)
        stage = Stage(name, survey.plan("search"), size, {"z": starts}, typical_cost=cost)
        batches.append(driver.run(stage).fields)
        found = concatenate(batches)
        landings = take(found, _plausible(found))
        allowance -= batches[-1]["simulations"].sum()
        if len(landings["z"]) >= settle(driver, f"{name}-enough", ENOUGH_LANDINGS if allowance > 0 else FEW_LANDINGS):
            break
    found = _search_between(driver, setup, survey, found, cost)
    landings = _regular(setup, take(found, _plausible(found)), survey.step, len(found["z"]))
    count = f"{len(landings['z'])} of the pilot's {len(found['z'])} searches"
    driver.note(f"{count} reproduced the data.")
    if len(landings["z"]) < FEW_LANDINGS:
        driver.warn(f"Only {count} reproduced the data, so a mode may have been missed. Compare with another --seed.")
    pattern = survey.pattern | (landings["jacobian"] != 0).any(axis=0)
    return Survey(survey.step, pattern, survey.units, landings["z"], landings["jacobian"])


def _search_between(driver: Driver, setup: Setup, survey: Survey, found: Fields, cost: int) -> Fields:
    """Under a wide prior every start lies outside the modes and falls to the outer ones. So start between them."""
    parameters, stream = setup.model.prior.dim, Stream(setup.settings.seed, "exact between")
    known = 1
    for batch in range(SEARCH_BATCHES):
        modes = _modes(take(found, _plausible(found)), parameters)
        if not known < len(modes) <= MOST_MODES:
            break
        known, index = len(modes), batch * SEARCHES + np.arange(SEARCHES_BETWEEN)
        first, offset, share = stream.spread(0 * index, 3, index).T
        first = (first * known).astype(int)
        second = (first + 1 + (offset * (known - 1)).astype(int)) % known
        starts = stream.normal(index, found["z"].shape[1], draw=1)
        starts[:, :parameters] = modes[first] + share[:, None] * (modes[second] - modes[first])
        stage = Stage(f"between-{batch + 1}", survey.plan("search"), len(index), {"z": starts}, typical_cost=cost)
        found = concatenate([found, driver.run(stage).fields])
    return found


def _modes(landings: Fields, parameters: int) -> Array:
    """The θ part of one landing from each group that lies many of its own widths from the others."""
    points = landings["z"][:, :parameters]
    normals = np.linalg.svd(landings["jacobian"], full_matrices=False)[2][:, :, :parameters]
    precisions = np.linalg.inv((1 + 1e-14) * np.eye(parameters) - normals.transpose(0, 2, 1) @ normals)
    offsets = points - points[:, None]
    squares = np.einsum("ijk,ikl,ijl->ij", offsets, precisions, offsets)
    apart = np.minimum(squares, squares.T) > 100 * parameters
    chosen: list[int] = []
    for landing in range(len(points)):
        if apart[landing, chosen].all():
            chosen.append(landing)
    return points[chosen]


def _probe(driver: Driver, setup: Setup) -> Survey:
    dim = setup.model.prior.dim + (setup.model.u_dim or 0)
    stream = Stream(setup.settings.seed, "exact probe")
    batches: list[Fields] = []
    for batch in range(PROBE_BATCHES):
        index = batch * PROBES + np.arange(PROBES)
        carried = {"z": stream.normal(index, dim), "direction": stream.normal(index, dim, draw=1)}
        stage = Stage(f"probe-{batch + 1}", {"work": "probe", "step": 0.0}, PROBES, carried, typical_cost=probe.COST)
        fields = carried | driver.run(stage).fields
        batches.append(take(fields, np.isfinite(fields["residuals"][:, 0])))
        if sum(len(each["z"]) for each in batches) >= PROBES / 2:
            break
    probes = concatenate(batches)
    step = probe.choose_step(probes["errors"])
    jacobians = np.zeros(0)
    if len(probes["z"]):
        carried = {name: probes[name] for name in ("z", "residuals")}
        stage = Stage("pattern", {"work": "pattern", "step": step}, len(probes["z"]), carried, typical_cost=dim)
        jacobians = np.nan_to_num(driver.run(stage).fields["jacobian"])
    if not jacobians.any():
        raise InputError(
            "--method exact needs statistics that change smoothly with θ and u, but small changes moved none of "
            f"them: they are integers or steps, or the simulator nearly always fails. {USE_ROBUST}"
        )
    return Survey(step, (jacobians != 0).any(axis=0), _units(jacobians, probes["residuals"]), probes["z"], jacobians)


def _units(jacobians: Array, residuals: Array) -> Array:
    """A statistic that was flat at every probe is measured by its distance from the data."""
    units = []
    for lengths, misses in zip(row_norm(jacobians).T, np.abs(residuals).T, strict=True):
        units.append(np.median(lengths[lengths > 0]) if lengths.any() else misses.max() or 1.0)
    return np.array(units)


def _plausible(found: Fields) -> Array:
    """Leaves out the local minima that reach the data only with far more extreme z than the best one does."""
    squares, dim = row_dot(found["z"], found["z"]), found["z"].shape[1]
    typical = max(squares[found["reached"]].min(initial=np.inf), dim)
    return found["reached"] & (squares < typical + 4 * np.sqrt(2 * dim) + 10)


def _regular(setup: Setup, landings: Fields, step: float, searches: int) -> Fields:
    """The landings at which the data have a density. Refuses the model if they do not."""
    if not len(landings["z"]):
        raise InputError(
            f"None of {searches} searches found a θ and u that reproduce the data exactly. Some statistics may be "
            "integers or functions of the others, the simulator may be chaotic or have too little noise, or the data "
            f"may lie more than {REACH} standard deviations from anything it gives. {USE_ROBUST}"
        )
    if landings["pinned"].any():
        entry = int(landings["pinned"].sum(axis=0).argmax())
        name = repr(setup.model.statistic_names[entry]) if setup.model.statistic_names else f"observed[{entry}]"
        raise InputError(
            f"The simulator gives exactly the observed value of {name} over a whole range of θ and u, as a count, "
            f"a floor or a clip does. --method exact needs a density there. {USE_ROBUST}"
        )
    regular = probe.full_rank(landings["jacobian"], step)
    if not regular.any():
        raise InputError(
            "The statistics do not vary independently: some are functions of the others, or the simulator has "
            f"too little noise. Drop the redundant ones, which --method exact cannot solve for. Or else: {USE_ROBUST}"
        )
    return take(landings, regular)
