"""Intervals, switches and random effects, which `exact` integrates out group by group."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from omc_mpi.methods.exact.pinning import pilot, tuning
from omc_mpi.methods.exact.pinning.groups import sorting
from omc_mpi.methods.exact.pinning.groups.cells import Cells, Samples
from omc_mpi.methods.exact.pinning.groups.edges import Edges, MovingEdges
from omc_mpi.methods.exact.pinning.groups.linking import Changes, find_links
from omc_mpi.methods.exact.pinning.pooling import pooled
from omc_mpi.numerics.streams import Stream
from omc_mpi.priors import Normal
from omc_mpi.simulation.tracing.laws import LAW_NAMES, LAWS
from omc_mpi.simulation.tracing.locating import LocatingTape
from omc_mpi.simulation.tracing.trace import Layout, Mode
from tests.methods import grouped
from tests.methods.test_pinning import assert_right
from tests.runtime.harness import assert_result_is, mpich, run
from tests.simulation.test_tracing import CALLS

QUICK = ("rounded", "zero-inflated", "effects")


@pytest.mark.parametrize(
    "case", [case if case in QUICK else pytest.param(case, marks=pytest.mark.long) for case in grouped.CASES]
)
def test_the_default_method_integrates_over_groups(case, capsys):
    model = grouped.model_of(case)
    _, prior, likelihood = grouped.CASES[case]
    posterior = omc_mpi.sample(model, particles=200, budget=20_000)
    assert "integrated out" in capsys.readouterr().err
    assert posterior.settings["method"] == "exact" and not posterior.warnings
    assert_right(posterior, prior, lambda theta: likelihood(theta, model.observed), least_ess=150)


@pytest.mark.parametrize("case", ["censored", "a threshold"])
def test_a_likelihood_whose_edges_move_takes_a_look_at_each_side_and_a_draw(case):
    model = grouped.model_of(case)
    posterior = omc_mpi.sample(model, particles=100, budget=10_000, quiet=True)
    assert np.median(posterior.particle_simulations) == 3


def test_edges_are_forecast_on_the_scale_that_fits_although_some_are_out_of_range():
    points = np.random.default_rng(0).normal(size=(12, 1))
    values = np.exp(3 * points[:, None, None] + [-1e-4, 1e-4])
    edges = Edges(values, scores=np.arcsinh(values))
    edges.values[0] = edges.scores[0] = np.nan
    moving = MovingEdges.fitted(points, edges, degree=1)
    low, high = moving.sides_at(np.array([[2.0]])).ravel()
    assert moving.by_value.all() and 0.99 * high < low < np.exp(6) < high


@pytest.mark.parametrize("spare_draws", [(0, 12), (12, 0)])
def test_a_branch_that_gives_the_intervals_other_draws_is_not_lost_in_silence(spare_draws):
    def simulate(theta, rng):
        rng.normal(size=spare_draws[int(theta[1])])
        return np.round(rng.normal(theta[0], 1, 12))

    model = omc_mpi.Model(simulate, {"a": Normal(), "on": stats.bernoulli(0.05)}, np.arange(12) % 3)
    with pytest.raises(omc_mpi.InputError, match="draws differ"):
        omc_mpi.sample(model, method="exact", particles=100, budget=20_000, quiet=True)


def neighbours_when_far_out(theta, rng):
    """Only near the posterior does an effect reach the next group's reading."""
    effects = rng.standard_normal(12)
    return rng.normal(theta[0] + effects + 0.5 * (theta[0] > 3) * np.roll(effects, 1), 1)


FAR_OUT = omc_mpi.Model(neighbours_when_far_out, {"a": Normal()}, np.linspace(6, 8, 12))


@pytest.mark.long
def test_groups_that_are_not_independent_bring_no_bias():
    mixing = np.eye(12) + 0.5 * np.roll(np.eye(12), 1, axis=0)
    law = stats.multivariate_normal(cov=mixing @ mixing.T + np.eye(12))
    posterior = omc_mpi.sample(FAR_OUT, method="exact", particles=200, budget=20_000, quiet=True)
    assert_right(posterior, Normal(), lambda t: (t > 3) * law.pdf(FAR_OUT.observed - t)[:, None], least_ess=20)


@pytest.mark.long
def test_a_product_over_groups_that_are_not_independent_warns(monkeypatch):
    def with_two(self, target, points):
        return replace(target, grouping=replace(target.grouping, replicates=2))

    monkeypatch.setattr(tuning.Tuner, "_with_replicates", with_two)
    posterior = omc_mpi.sample(FAR_OUT, method="exact", particles=50, budget=8000, quiet=True)
    assert any("seemed to fall into independent groups" in warning for warning in posterior.warnings)


def links_of(depends):
    """For a `(draws, readings)` table. Also returns the simulations that it took."""
    spent = []
    base = np.random.default_rng(0).normal(size=len(depends))

    def respond(scores):
        spent.append(len(scores))
        changed = (scores != base) @ depends
        return Changes(changed, side=np.ones(changed.shape))

    return find_links(respond, base, Stream(0, "test"), readings=depends.shape[1]), sum(spent)


def subjects(count):
    """Three draws and two readings each."""
    return np.kron(np.eye(count), np.ones((3, 2))) > 0


def test_the_links_are_found_in_simulations_that_grow_with_the_logarithm():
    (few, spent_on_few), (many, spent_on_many) = links_of(subjects(10)), links_of(subjects(300))
    assert np.array_equal(few.any_change.toarray(), subjects(10))
    assert np.array_equal(many.any_change.toarray(), subjects(300))
    assert spent_on_many < 3 * spent_on_few


def test_readings_that_depend_on_all_draws_are_given_up_soon():
    links, spent = links_of(np.ones((500, 7), bool))
    assert links is None and spent <= 12


def test_of_crossed_effects_the_wider_ones_are_shared():
    rows, columns = np.divmod(np.arange(36), 3)
    depends = np.vstack([rows == np.arange(12)[:, None], columns == np.arange(3)[:, None]])
    none = np.zeros(15, bool)
    labels = sorting.smooth_groups(links_of(depends)[0], steps=none, discrete=none, pinned=np.ones(36, bool))
    assert len(set(labels[:12])) == 12 and sorting.NO_GROUP not in labels[:12]
    assert (labels[12:] == sorting.NO_GROUP).all()


def test_draws_from_cells_are_unbiased_whatever_the_samples_missed():
    def likelihood(scores):
        return np.select([abs(scores - 1.5) < 0.2, scores < 0.3], [3.0, 1.0], 0.0)

    count = 200_000
    scores = np.tile([-4.5, 0.0, 1.0, 4.5], (count, 1, 1))
    with np.errstate(divide="ignore"):
        cells = Cells(Samples(scores, scores, scores, np.log(likelihood(scores)), side=0 * scores))
    drawn, log_ratios = cells.draw(np.random.default_rng(0).random((count, 1, 2)), prior_share=0.1)
    weights = likelihood(drawn) * np.exp(log_ratios)
    integral = special.ndtr(0.3) + 3 * (special.ndtr(1.7) - special.ndtr(1.3))
    assert abs(weights.mean() - integral) < 4 * weights.std() / count**0.5


@pytest.mark.parametrize("call", [call for call in CALLS if call[0] in LAWS and not LAWS[call[0]].slow], ids=str)
def test_a_draw_is_located_at_the_scores_that_give_it(call):
    name, *parameters = call
    law, scores = LAWS[name], np.array([-2, -0.3, 0.4, 2.5])
    values = law.quantile(scores, *np.array(parameters, float))
    numbers, mode = (scores, Mode.SCORE) if law.discrete else (values, Mode.PINNED)
    tape = LocatingTape(Layout({name: 4}), numbers, np.full(4, mode, np.int8))
    with np.errstate(all="ignore"):
        tape.draw(name, law, None, tuple(parameters), size=4)
    lower, upper = tape.details["lower_score"], tape.details["upper_score"]
    if law.discrete:
        masses = np.exp(law.log_density(values, *np.array(parameters, float)))
        assert special.ndtr(upper) - special.ndtr(lower) == pytest.approx(masses, rel=1e-5)
        assert ((lower < scores) & (scores <= upper)).all()
    else:
        assert lower == pytest.approx(scores, abs=1e-5) and np.array_equal(lower, upper)


@pytest.mark.long
def test_groups_give_the_same_bits_on_three_ranks_and_can_be_extended(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = {"model": grouped.__file__, "method": "auto", "epsilon": "auto", "particles": 100, "budget": 6000}
    options |= {"sequence": "sobol"}
    run(mpich(3), schedule="dynamic", **options)
    assert_result_is(omc_mpi.sample(**options, quiet=True))
    first = omc_mpi.load("out.nc")
    more = omc_mpi.sample(**options | {"particles": 200, "budget": 9000}, output="out.nc", quiet=True)
    assert len(more.theta) > len(first.theta)
    assert np.array_equal(more.log_weights[: len(first.theta)], first.log_weights)


def test_effects_with_two_modes_are_warned_of():
    def simulate(theta, rng):
        return rng.normal(theta[0] + (0.3 + rng.standard_normal(12)) ** 2, 0.1)

    model = omc_mpi.Model(simulate, {"a": Normal(0, 0.1)}, np.linspace(0.8, 3, 12))
    posterior = omc_mpi.sample(model, method="exact", particles=30, budget=20_000, quiet=True)
    assert any("have a second mode" in warning for warning in posterior.warnings)


def three_classes(theta, rng, *, beyond):
    """The middle class exists only where θ is `beyond` some value."""
    middle = 0.2 * (theta[0] > beyond)
    kind = rng.choice(3, (12, 1), p=[0.2, middle, 0.8 - middle])
    return (rng.random((12, 3)) < np.array([0.02, 0.9, special.expit(theta[0] - 3)])[kind]).ravel().astype(int)


def test_a_switch_of_three_states_is_not_taken_for_one_of_two():
    model = omc_mpi.Model(partial(three_classes, beyond=-np.inf), {"a": Normal(3, 1)}, np.arange(36) % 2)
    with pytest.raises(omc_mpi.InputError, match="can give the data"):
        omc_mpi.sample(model, method="exact", budget=3000, quiet=True)


@pytest.mark.long
def test_a_third_state_that_shows_only_near_the_posterior_warns():
    model = omc_mpi.Model(partial(three_classes, beyond=2.5), {"a": Normal()}, np.ones(36))
    posterior = omc_mpi.sample(model, method="exact", particles=30, budget=6000, quiet=True)
    assert any("seemed to have two states" in warning for warning in posterior.warnings)


@pytest.mark.parametrize(
    ("normal", "other", "law", "takes_turns"),
    [
        ([7, 4, 6], [3, 6, 4], "gamma", True),
        ([10, 9, 10], [0, 1, 0], "gamma", True),
        ([10, 0, 10], [0, 10, 0], "gamma", False),  # Two branches.
        ([7, 4, 6], [3, 6, 5], "gamma", False),
        ([7, 4, 6], [3, 6, 4], "poisson", False),
    ],
)
def test_laws_are_counted_as_one_only_if_they_take_turns(normal, other, law, takes_turns):
    counts = np.zeros((3, len(LAW_NAMES)), int)
    counts[:, LAW_NAMES.index("normal")] = normal
    counts[:, LAW_NAMES.index(law)] = other
    found = pooled(counts, readings=10)
    assert (found is not None) == takes_turns
    assert found is None or len(found[0]) == 10


@pytest.mark.long
def test_a_small_draft_of_passable_efficiency_does_not_end_a_run_whose_draws_are_all_in_groups(monkeypatch):
    monkeypatch.setattr(pilot, "FAIR_EFFICIENCY", 1.1)
    monkeypatch.setattr(pilot.Adaptation, "is_slow", True)
    posterior = omc_mpi.sample(grouped.model_of("effects"), particles=50, budget=5000, quiet=True)
    assert posterior.settings["method"] == "exact"
