"""What the first few u-vectors teach the rest: where to start, which ε to take, and whether to persist."""

import numpy as np

from omc_mpi.inference import noise, prediction
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.methods.omc import tolerance
from omc_mpi.methods.omc.probe import FULL_SIZE, Probe
from omc_mpi.methods.omc.solving import blank
from omc_mpi.methods.omc.starts import spread_starts
from omc_mpi.numerics.arrays import Array, Fields, Plan
from omc_mpi.optimizers import make_optimizer
from omc_mpi.results.status import Status

PILOT_SIZE = 256
PAYS, PAYS_IF_ROUGH = 0.01, 0.05
"""Second attempts go on if they add this share to the pilot's accepted u-vectors. A rough simulator's posterior
is approximate anyway, and its many stalls make them costly."""


def prepare(setup: Setup, driver: Driver) -> Plan:
    """The plan that the rounds share, with their tolerances under `rounds`."""
    settings, prior = setup.settings, setup.model.prior
    if settings.starts and settings.epsilon:
        return spread_starts(setup, settings.starts) | {"persist": True, "rounds": list(settings.epsilon)}

    design = driver.remember("design", _design(setup, driver))
    square = prior.dim >= len(setup.model.observed)
    scouts = None
    if settings.starts:
        starts = spread_starts(setup, settings.starts)
    else:
        u_vectors = min(FULL_SIZE, max(8, design["size"] // 4))
        findings = Probe(setup, driver, u_vectors, design["tolerance"]).run()
        starts, scouts = findings.starts | {"rough": findings.rough}, findings.searches
    restart = square and not settings.starts and len(starts["anchors"]) == 1

    plan: Plan = starts | {"job": "solve", "label": "pilot", "epsilon": design["tolerance"], "scouting": True}
    plan |= {"persist": True, "restart": restart, "judged_at": _provisional_epsilon(setup, scouts)}
    result = driver.run(Stage("pilot", plan, design["size"], epsilon=plan["judged_at"] or None, draft=True))
    pilot = result.fields

    rounds = list(settings.epsilon or _choose_rounds(setup, driver, pilot))
    warn_if_flat(driver, [pilot, scouts] if scouts else [pilot], rounds[-1])
    return starts | _lessons(setup, pilot, starts, rounds[-1], restart) | {"rounds": rounds}


def warn_if_flat(driver: Driver, sightings: list[Fields], epsilon: float) -> None:
    """A flat region matters if the simulator's noise there can carry it to the data."""
    scouts = min(sightings, key=lambda fields: fields["flat"].min())
    flat = scouts["flat"].min()

    def radius(name: str, theta: Array) -> float:
        return noise.radius(noise.measure(driver, theta, name))

    # Where the noise dwarfs that at the roots, the likelihood is too thin to matter.
    if flat <= epsilon or (
        flat < np.inf
        and flat <= radius("flat", _nearest(scouts, "flat", "flat_theta"))
        and flat <= 100 * radius("steep", _nearest(sightings[0], "distance", "position"))
    ):
        driver.warn(
            f"Some Jacobians are zero close to the data (at distance {flat:.2g}): the simulator is flat there "
            "or gives integers, and omc puts no weight on a flat region. Try --method robust or exact."
        )


def _nearest(fields: Fields, distance: str, theta: str) -> Array:
    return fields[theta][np.unravel_index(fields[distance].argmin(), fields[distance].shape)]


def _design(setup: Setup, driver: Driver) -> Plan:
    settings = setup.settings
    size = min(PILOT_SIZE, settings.particles)
    if driver.remaining is not None:
        size = max(1, min(size, driver.remaining // (25 * (setup.model.prior.dim + 1))))
    # Minima found to the full serve any ε, and so any later extension of the run.
    to_minimum = make_optimizer(settings.optimizer).converges
    return {"size": size, "tolerance": 0.0 if to_minimum or not settings.epsilon else settings.epsilon[-1]}


def _provisional_epsilon(setup: Setup, scouts: Fields | None) -> float:
    """The tolerance at which the pilot is read if the run stops there; 0 if none is known."""
    if setup.settings.epsilon:
        return setup.settings.epsilon[-1]
    if scouts is None or not np.isfinite(scouts["distance"]).any():
        return 0.0
    arrived = scouts["distance"][scouts["ending"] == int(Status.ACCEPTED)]
    if len(arrived):
        return max(10 * float(arrived.max()), 1e-12)
    return float(np.quantile(scouts["distance"][np.isfinite(scouts["distance"])], 0.2))


def _choose_rounds(setup: Setup, driver: Driver, pilot: Fields) -> list[float]:
    model = setup.model
    draws = noise.measure(driver, _nearest(pilot, "distance", "position"))
    ladder = tolerance.ladder(model, pilot["distance"].min(axis=1), draws)
    noise.warn_if_too_wide(driver, draws, ladder[-1], corrected=len(model.observed) == model.prior.dim)
    rounds = driver.remember("epsilon", {"rounds": ladder if setup.settings.anytime else ladder[-1:]})["rounds"]
    path = f", by way of {', '.join(f'{rung:g}' for rung in rounds[:-1])}" if len(rounds) > 1 else ""
    driver.note(f"Chose ε = {rounds[-1]:g} from the distances that the pilot reached{path}.")
    return rounds


def _lessons(setup: Setup, pilot: Fields, starts: Plan, epsilon: float, restart: bool) -> Plan:
    prior = setup.model.prior
    within = (pilot["distance"] <= epsilon) & np.isfinite(pilot["log_volume"]) & prior.contains(pilot["theta"])
    aided = np.isfinite(pilot["unaided"]) & (pilot["unaided"] > epsilon)
    accepted, unaided = np.count_nonzero(within.any(axis=1)), np.count_nonzero((within & ~aided).any(axis=1))
    pays = bool(accepted - unaided > (PAYS_IF_ROUGH if starts.get("rough") else PAYS) * unaided)
    anchored = not np.isnan(starts["anchors"]).any()
    lessons: Plan = {"persist": pays, "restart": restart and pays, "near": anchored}
    if anchored and len(starts["anchors"]) == 1 and setup.model.u_dim:
        ended = np.isin(pilot["ending"][:, 0], (Status.ACCEPTED, Status.UNREACHABLE))
        solved = np.flatnonzero(ended & prior.contains(pilot["theta"][:, 0]))
        lessons |= prediction.fit(setup.points.at(solved), pilot["theta"][solved, 0], prior)
    return lessons | {f"pilot {name}": pilot[name] for name in (*blank(0, 0), "simulations")}
