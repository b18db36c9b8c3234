"""Programs that nobody chose: their references hold against brute force, and the default never misleads on them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from benchmarks.programs import steps, switches
from benchmarks.programs.draft import runner
from benchmarks.programs.generator import generate
from benchmarks.programs.judging import generated_case, judge
from benchmarks.programs.reference import ACCURACY, reference
from benchmarks.programs.unknowns import Discrete

UNLIKELY = 1e-5  # A p-value; the file makes a few hundred comparisons.
ERRORS = 4.5
BUDGET = 2000
SEEDS = [*range(30), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(30, 60))]


@pytest.fixture
def common_events(monkeypatch):
    """A fault in a branch shows only if the branch is often taken."""
    monkeypatch.setattr(switches, "CHANCES", (0.2, 0.35))
    monkeypatch.setattr(steps, "TAILS", (0.2, 0.35))


def forward(program, runs, rng):
    """Readings at the true parameters, before the program's last step, and all that their law is given."""
    run = runner(program.source, {})
    results = [run([program.truth[name] for name in program.parameters], rng) for _ in range(runs)]
    readings = np.array([program.ending.undo(result["readings"]) for result in results])
    shared = {name: np.array([[float(result[name])] for result in results]) for name in program.shared}
    return readings, program.scope(readings) | program.truth | shared


def prior_draws(program, count, rng):
    """By way of the model file, so that its text is tested too."""
    prior = program.model().prior
    return prior.rounded(prior.from_unit(rng.random((count, prior.dim))))


@pytest.mark.usefixtures("common_events")
@pytest.mark.parametrize("seed", range(100))
def test_readings_follow_the_claimed_law(seed):
    program, _ = generate(seed, size=5)
    rng = np.random.default_rng(seed)
    y, scope = forward(program, 300, rng)
    law, step = program.law, 1e-7
    mass, cdf = law.mass(y, scope), law.cdf(y, scope)

    levels = cdf - rng.random(y.shape) * mass
    assert stats.kstest(levels.ravel(), "uniform").pvalue > UNLIKELY

    rise = law.cdf(y + step, scope) - law.cdf(y - step, scope)
    claimed = np.where(mass > 0, mass, 2 * step * law.density(y, scope))
    assert np.isclose(claimed, rise, rtol=1e-3, atol=0).mean() > 0.99  # A few lie within a step of a corner.

    for name, unknown in program.shared.items():
        if isinstance(unknown, Discrete):
            assert stats.binomtest(int(scope[name].sum()), len(y), unknown.chances[1]).pvalue > UNLIKELY
        else:
            assert stats.ks_2samp(scope[name].ravel(), unknown.from_score(rng.normal(size=3000))).pvalue > UNLIKELY


@pytest.mark.usefixtures("common_events")
def test_the_evidence_of_counts_is_how_often_the_program_gives_them():
    runs, tested = 4000, 0
    for seed in range(80):
        program, answer = generate(seed, size=2)
        readings = program.ending.undo(program.observed)
        all_atoms = np.all(program.law.mass(readings, program.scope(readings) | program.truth) > 0)
        if not all_atoms or runs * np.exp(answer.log_evidence) < 30:
            continue
        rng = np.random.default_rng(seed)
        simulate = program.model().simulate
        outputs = np.array([simulate(theta, rng) for theta in prior_draws(program, runs, rng)])
        matches = np.isclose(outputs, program.observed, rtol=0, atol=1e-9).all(axis=1)
        assert stats.binomtest(int(matches.sum()), runs, np.exp(answer.log_evidence)).pvalue > UNLIKELY, seed
        tested += 1
    assert tested >= 8


@pytest.mark.parametrize("seed", range(20))
def test_the_grid_agrees_with_weighted_draws_from_the_prior(seed):
    program, answer = generate(seed, size=3)
    rng, count = np.random.default_rng(seed), 40_000
    theta = prior_draws(program, count, rng)
    columns = dict(zip(program.parameters, theta.T, strict=True))
    for name, unknown in program.shared.items():
        is_discrete = isinstance(unknown, Discrete)
        scores = rng.normal(size=count)
        columns[name] = scores < special.ndtri(unknown.chances[1]) if is_discrete else unknown.from_score(scores)
    log_likelihoods = program.log_likelihood({name: column[:, None] for name, column in columns.items()})
    weights = np.exp(log_likelihoods - answer.log_evidence)
    scaled = (theta - answer.means) / answer.sds
    for terms, expected in [(np.ones_like(scaled), 1), (scaled, 0), (scaled**2, 1)]:
        weighted = weights[:, None] * terms
        allowed = ACCURACY + ERRORS * weighted.std(axis=0) / count**0.5
        assert np.all(np.abs(weighted.mean(axis=0) - expected) < allowed)


@pytest.mark.parametrize("seed", range(10))
def test_a_finer_grid_changes_nothing(seed):
    program, answer = generate(seed)
    assert reference(program, fineness=2).agrees_with(answer)


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(4, 12))])
def test_grouped_readings_follow_the_claimed_likelihood(seed):
    """Under the true law, the likelihood of other parameters over that of the true ones has a mean of 1."""
    program, _ = generate(seed, size=6, grouped=True)
    rng = np.random.default_rng(seed)
    run = runner(program.source, {})
    smooth = [name for name, prior in program.parameters.items() if not isinstance(prior, Discrete)]
    ratios = []
    for _ in range(200):
        result = run([program.truth[name] for name in program.parameters], rng)
        truth = program.truth | {name: float(result[name]) for name in program.shared}
        nearby = {name: truth[name] * (1 + 1e-4 * np.array([[0], [1]])) for name in smooth}
        here, there = replace(program, observed=result["readings"], truth=truth).log_likelihood(truth | nearby)
        ratios.append(np.exp(there - here))
    assert abs(np.mean(ratios) - 1) < ERRORS * stats.sem(ratios)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_the_default_is_right_or_warns_with_groups(seed):
    outcome = judge(generated_case(seed, grouped=True), "auto", budget=5000)
    assert not outcome.misleads, f"{outcome.line}\nSee it with: python -m benchmarks.programs --grouped --show {seed}"


def test_a_seed_always_gives_the_same_program():
    assert generate(7)[0].file() == generate(7)[0].file() != generate(8)[0].file()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_default_is_right_or_warns(seed):
    outcome = judge(generated_case(seed), "auto", BUDGET)
    assert not outcome.misleads, f"{outcome.line}\nSee it with: python -m benchmarks.programs --show {seed}"


@pytest.mark.parametrize("seed", [76, 554, 1042, 2024, 2037, 2176, 2450])
@pytest.mark.long
def test_programs_with_far_folds_shifted_draws_and_hidden_roots(seed):
    assert not judge(generated_case(seed), "auto", budget=5000).misleads


@pytest.mark.long
def test_a_branch_that_turns_up_after_the_stand_ins_does_not_use_up_the_budget():
    assert judge(generated_case(80), "auto", budget=5000).verdict != "refused"
