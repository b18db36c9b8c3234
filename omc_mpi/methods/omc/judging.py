"""The verdicts that a pilot can give against `omc`, and a doubt about its last round."""

from collections.abc import Iterator

import numpy as np

from omc_mpi.inference.noise import Noise
from omc_mpi.inference.stages import Driver, StageResult
from omc_mpi.inference.verdicts import USEFUL_ESS, Verdict
from omc_mpi.methods.omc.outliers import Outliers
from omc_mpi.methods.omc.roots import Sightings, log_units
from omc_mpi.methods.omc.rounds import WeighedRoots
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, log_sum
from omc_mpi.results import findings
from omc_mpi.results.checks.diagnostics import diagnose
from omc_mpi.results.ensemble import Ensemble, Particles
from omc_mpi.results.status import Status

GRAVE_IN_A_PILOT = (findings.SINGULAR, findings.STALLED, findings.EXHAUSTED, findings.LOW_EFFICIENCY)
FAIR_EFFICIENCY = 1 / 3  # Below this ESS per particle, another method may do better.
POOR_ESS_SHARE = 0.1  # Of the particles: an ESS that is poor, unless it is useful in itself.
DWARFING = 100  # Where the noise is so many times that at the roots, the likelihood is too thin to matter.
MATERIAL_LOSS = 0.05  # Of the weight. Two sds out, it would move a mean by a tenth of one.


def weights_of_pilot(driver: Driver, pilot: StageResult, particles: int) -> Iterator[Verdict]:
    """They are uneven where the prior is narrow beside the noise. None lasts, since the last round is checked too."""
    ensemble = Ensemble(Particles.of(pilot.rows), pilot.plan.goal.enough)
    for finding in diagnose(ensemble, "omc", pareto_k=0.0, surplus=0):
        if finding.kind in GRAVE_IN_A_PILOT:
            yield Verdict(finding, lasting=False)
    efficiency = ensemble.ess / ensemble.size
    if efficiency >= FAIR_EFFICIENCY:
        return
    affordable = float(particles)
    if driver.remaining is not None:
        affordable = min(particles, driver.remaining * ensemble.size / max(pilot.spent, 1))
    poor = driver.remember("poor", bool(efficiency * affordable < min(USEFUL_ESS, POOR_ESS_SHARE * particles)))
    yield Verdict(findings.UNEVEN_PILOT(ess=ensemble.ess, size=ensemble.size), lasting=False, mild=not poor)


def flat_regions(driver: Driver, sightings: list[Sightings], epsilon: float) -> Iterator[Verdict]:
    """One matters if the simulator's noise there can carry it to the data. The first sightings are of roots."""
    flattest = min(sightings, key=lambda each: each.flat.min())
    distance = flattest.flat.min()
    if distance > epsilon:
        if distance == np.inf:
            return
        noise_there = Noise.at(driver, theta_nearest(flattest.flat, flattest.flat_theta), name="flat")
        if distance > noise_there.radius:
            return
        roots = sightings[0]
        noise_at_roots = Noise.at(driver, theta_nearest(roots.distance, roots.position), name="steep")
        if distance > DWARFING * noise_at_roots.radius:
            return
    yield Verdict(findings.FLAT(distance=distance))


def report_lost_weight(driver: Driver, model: Model, roots: WeighedRoots, outliers: Outliers) -> None:
    """A measured weight is that of this ε. What the formula gave beyond it belongs to the true posterior."""
    large = roots.log_volume > outliers.log_volume
    if not large.any():
        return
    large &= np.isin(roots.status, (Status.ACCEPTED, Status.REJECTED))
    by_formula = roots.log_weight.copy()
    by_formula[large] = model.prior.log_density(roots.theta[large]) + roots.log_volume[large] - log_units(model)
    lost = -np.expm1(log_sum(roots.log_weight.ravel()) - log_sum(by_formula.ravel()))
    if lost > MATERIAL_LOSS:
        driver.report(findings.WEIGHT_LOST(share=lost))


def theta_nearest(distance: Array, theta: Array) -> Array:
    return theta[np.unravel_index(distance.argmin(), distance.shape)]
