"""Posteriors on which drafts stall: necks, many skewed scores, heavy-tailed noise; and word of a run that is lost."""

import re
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from omc_mpi import Model
from omc_mpi.inference import fitting
from omc_mpi.inference.mixture import Mixture, Student
from omc_mpi.inference.stages import StageResult
from omc_mpi.inference.stepping import stepped
from omc_mpi.methods.exact.adaptation import Adaptation
from omc_mpi.methods.exact.pinning.misfits import Misfits
from omc_mpi.methods.exact.pinning.modes.landscape import SLIGHT_STEP
from omc_mpi.methods.exact.pinning.modes.scoring import Ascent
from omc_mpi.methods.exact.sampler import AdaptiveSampler, Role
from omc_mpi.methods.exact.target import Target, Weighed
from omc_mpi.methods.exact.tempering import Tempering
from omc_mpi.numerics.arrays import log_normal
from omc_mpi.priors import LogNormal, Normal
from omc_mpi.results import findings
from omc_mpi.runtime.driver import StageDriver
from tests.methods.test_exact import assert_evidence
from tests.methods.test_proposals import DRAWS, Funnel, draws_of, efficiency, fitted
from tests.runtime.rigged import raise_signal
from tests.toys import Counted

DIM = 6
CENTRE = 0.5
SD = 0.1


@dataclass(frozen=True)
class Noisy(Target):
    """Its posterior is normal, and its evidence is 1."""

    noise: float
    transform = None

    def parameter_axes(self, parameters):
        return np.eye(parameters)

    def doubts(self, rows):
        return iter(())

    def estimate(self, setup, rng, points):
        exact = (stats.norm.logpdf(points, CENTRE, SD) - log_normal(points)).sum(axis=1)
        noisy = exact + rng.normal(-(self.noise**2) / 2, self.noise, len(points))
        blank = np.zeros((len(points), 1))
        return Weighed.of(
            theta=points[:, None], distance=blank, status=blank, point=points, log_likelihood=noisy[:, None]
        )


@dataclass
class PlainDriver:
    remaining: int
    told: list = field(default_factory=list)
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(5))

    def run(self, stage):
        self.remaining -= stage.size
        return StageResult(stage.plan, stage.plan.advance(None, self.rng, stage.carried), np.ones(stage.size, int))

    def remember(self, name, choice):
        return choice

    def begun(self, name, epsilon):
        return 0

    def report(self, finding):
        self.told.append(finding.kind)


def sampler_beside_the_posterior(*, noise, budget):
    """Its start is three times too narrow, and three standard deviations off in every score."""
    settings = SimpleNamespace(particles=2000, budget=budget, sequence="random")
    setup = SimpleNamespace(model=SimpleNamespace(prior=SimpleNamespace(dim=DIM)), settings=settings)
    sampler = AdaptiveSampler(setup, PlainDriver(budget), Noisy(noise), "test", np.random.default_rng(0), cost=1)
    start = Student(np.eye(DIM), np.full(DIM, CENTRE - 3 * SD), SD / 3 * np.eye(DIM))
    sampler.start_from(Mixture((start,), (1.0,)))
    return sampler


@pytest.mark.parametrize("length", [0.3, 1.0])
def test_a_step_leaves_a_mixture_as_it_is(length):
    partial = Student(np.eye(6)[:, :2], np.ones(2), 0.3 * np.eye(2))
    bent = fitting.with_tails(fitted(Funnel.draw(np.random.default_rng(0), 500)))
    mixture = bent * 0.6 + Mixture((partial,), (0.3,))
    points = draws_of(mixture, dim=6)
    moved = stepped(mixture, points, np.full(DRAWS, length), np.random.default_rng(3))
    assert (moved != points).all()
    for before, after in zip(
        *(np.vstack([each.T, mixture.log_density(each)]) for each in (points, moved)), strict=True
    ):
        assert stats.ks_2samp(before, after).pvalue > 1e-3


@pytest.mark.parametrize("noise", [0, 1])
def test_tempering_finds_a_posterior_that_the_proposal_has_missed(noise):
    sampler = sampler_beside_the_posterior(noise=noise, budget=20_000)
    assert sampler.draw(400, Role.DRAFT).ess < 5
    Tempering(sampler, size=200).run(allowance=12_000)
    assert sampler.spent == 20_000 - sampler.driver.remaining <= 12_400
    final = sampler.draw(4000, Role.FINAL)
    assert final.efficiency > 0.4 * np.exp(-(noise**2))
    assert final.log_evidence == pytest.approx(0, abs=4 / final.ess**0.5)
    assert final.weights @ final.rows.point == pytest.approx(CENTRE, abs=4 * SD / final.ess**0.5)


def test_drafts_that_make_no_progress_are_followed_by_tempering(monkeypatch):
    sampler = sampler_beside_the_posterior(noise=0.5, budget=20_000)
    monkeypatch.setattr(sampler, "fit_to", lambda *draws: None)
    adaptation = Adaptation(sampler, budget=20_000)
    while not (adaptation.ready or adaptation.exhausted):
        adaptation.step()
    assert findings.TEMPERED in sampler.driver.told
    assert adaptation.spent == 20_000 - sampler.driver.remaining < 16_000
    assert sampler.rounds[0].ess < 5 and sampler.rounds[-1].efficiency > 0.3


def test_many_skewed_scores_are_fitted_from_few_points():
    law = stats.loggamma(1.5, scale=0.1)
    points = law.rvs((1000, 25), random_state=0)
    assert efficiency(fitted(points), lambda each: law.logpdf(each).sum(axis=1), dim=25) > 0.25


def test_a_climb_does_not_crawl_under_heavy_tailed_noise():
    data = np.array([0.02, -1.5, 1.0])

    def evaluate(points):
        residual = (data - points) / 0.02
        return Misfits(stats.cauchy.logpdf(residual).sum(axis=1), residual, np.zeros(points.shape))

    ascent = Ascent(evaluate, np.zeros(3), evaluate(np.zeros((1, 3))), first_step=SLIGHT_STEP)
    for _ in range(10):
        if not ascent.is_over:
            ascent.step()
    assert ascent.settled and ascent.centre == pytest.approx(data, abs=0.02)


def scaled(design_at, noise_at, data):
    """A model that is linear given one positive parameter; and that one's log by quadrature, with the evidence."""

    def simulate(theta, rng):
        return rng.normal(design_at(theta[0]) @ theta[1:], noise_at(theta[0]))

    priors = {"scale": LogNormal(median=1, log_sd=1), "b": Normal(np.zeros(design_at(1).shape[1]), 1)}
    logs = np.linspace(-4, 3, 281)
    covariances = (
        design_at(each) @ design_at(each).T + noise_at(each) ** 2 * np.eye(len(data)) for each in np.exp(logs)
    )
    heights = [stats.multivariate_normal.logpdf(data, cov=each) for each in covariances] + log_normal(logs)
    weights = special.softmax(heights)
    mean = weights @ logs
    evidence = special.logsumexp(heights) + np.log(logs[1] - logs[0])
    return Model(simulate, priors, data), mean, np.sqrt(weights @ (logs - mean) ** 2), evidence


def ill_known_gain():
    return scaled(lambda gain: gain * np.eye(12), lambda _: 0.05, np.random.default_rng(0).normal(0, 1, 12))


def ill_known_noise():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(36, 24))
    return scaled(lambda _: design, lambda sd: sd, rng.normal(design @ rng.normal(size=24), 0.3))


@pytest.mark.parametrize("case", [ill_known_gain, ill_known_noise])
def test_the_mass_is_found_where_the_mode_lies_in_a_neck(case):
    model, mean, sd, evidence = case()
    posterior = omc_mpi.sample(model, budget=4000, quiet=True)
    assert posterior.ess > 200
    assert posterior.weights @ np.log(posterior.theta[:, 0]) == pytest.approx(mean, abs=4 * sd / posterior.ess**0.5)
    assert_evidence(posterior, evidence)


@pytest.mark.long
def test_a_lost_run_says_so_early_with_a_budget_that_is_enough(capsys):
    model, mean, sd, _ = ill_known_gain()
    lost = omc_mpi.sample(model, budget=700)
    log = capsys.readouterr().err
    assert log.index("may be far off") < log.index("Round 1")
    (warning,) = (each for each in lost.warnings if "may be far off" in each)
    found = omc_mpi.sample(model, budget=int(re.search(r"--budget of (\d+)", warning)[1]))
    assert "far off" not in capsys.readouterr().err and found.ess > 400
    assert found.weights @ np.log(found.theta[:, 0]) == pytest.approx(mean, abs=4 * sd / found.ess**0.5)


def test_a_curved_ridge_is_followed_from_its_mode():
    """The parabola is so thin that the density along it is the prior's."""

    def simulate(theta, rng):
        return rng.normal([10 * (theta[1] - theta[0] ** 2 / 4), *theta[2:]], 0.1)

    posterior = omc_mpi.sample(Model(simulate, {"a": Normal(np.zeros(6), 1)}, np.zeros(5)), budget=1500, quiet=True)
    along = np.linspace(-6, 6, 1001)
    weights = special.softmax(log_normal(along) + log_normal(along**2 / 4))
    sd = np.sqrt(weights @ along**2)
    assert posterior.ess > 200
    assert posterior.std()[0] == pytest.approx(sd, abs=4 * sd / (2 * posterior.ess) ** 0.5)


@pytest.mark.long
@pytest.mark.parametrize("stage", ["centre", "moves2"])
def test_a_run_can_be_stopped_on_its_way_to_the_mass_or_while_it_tempers(stage, monkeypatch, tmp_path):
    def run(driver, begun):
        if stage in begun.name and not stops:
            stops.append(model.simulate.calls + 50)
        return run_stage(driver, begun)

    def simulate_until(theta, rng):
        if model.simulate.calls in stops:
            raise_signal("SIGUSR1")
        return simulate(theta, rng)

    monkeypatch.setattr(Adaptation, "_has_stalled", property(lambda adaptation: adaptation.drafts == 1))
    model = ill_known_gain()[0]
    unbroken = omc_mpi.sample(model, budget=5000)
    stops = []
    simulate = model.simulate
    run_stage = StageDriver.run
    monkeypatch.setattr(StageDriver, "run", run)
    monkeypatch.setattr(model, "simulate", Counted(simulate_until))
    with pytest.raises(SystemExit):
        omc_mpi.sample(model, budget=5000, output=tmp_path / "run.nc")
    resumed = omc_mpi.sample(model, budget=5000, output=tmp_path / "run.nc")
    assert np.array_equal(resumed.theta, unbroken.theta) and resumed.simulations == unbroken.simulations


def test_a_search_for_modes_that_the_budget_ends_is_told_of_at_once(capsys):
    model = Model(lambda t, rng: rng.normal(np.tile(t**2, 2), 0.05), {"a": Normal(np.zeros(4), 1)}, np.ones(8))
    omc_mpi.sample(model, budget=1000)
    log = capsys.readouterr().err
    assert log.index("may be far off. A --budget of 3000 or more") < log.index("Adapting")
