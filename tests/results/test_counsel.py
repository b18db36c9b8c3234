"""One cause gives one warning, the gravest comes first, and its cure follows from the run's figures."""

from dataclasses import replace

import numpy as np
import pytest

import omc_mpi
from benchmarks.methods.advice import advised_options
from omc_mpi import Model
from omc_mpi.checkpoint.parts import StageEntry
from omc_mpi.checkpoint.state import Finished, RunState
from omc_mpi.priors import Normal, Uniform
from omc_mpi.results import findings
from omc_mpi.results.checks.counsel import Doubt, counsel
from omc_mpi.results.checks.diagnostics import diagnose
from omc_mpi.results.checks.steps import RunFigures
from omc_mpi.results.ensemble import Ensemble, Particles
from omc_mpi.results.findings.wording import LONGER_RUN, Fault
from omc_mpi.results.status import Status

FIT = RunFigures(
    method="synthetic", chosen_by_auto=True, budget=4000, particles=5000, simulations=3950, ess=50, fit_room=200_000
)
EXACT = replace(FIT, method="exact")
ROUGH = findings.ROUGH_FIT(simulations=3950, ess=50)
UNSETTLED = findings.FIT_UNSETTLED(names=["a"], most=200_000)
OUTSIDE = findings.DATA_OUTSIDE(names=["y"])
STRAYED = findings.STRAYED(count=1, size=9)
FAILED = findings.FAILURES(failures=1, simulations=3950, first="")


def said(run, *found):
    return counsel(map(Doubt.of, found), run)


def sorted_counts(theta, rng):
    return np.sort(np.random.default_rng(rng.integers(2**31)).poisson(np.exp(theta[0]), 12))


def test_the_signs_of_a_short_run_are_one_warning_with_one_step():
    (warning,) = said(FIT, UNSETTLED, findings.MANY_STATISTICS(rows=9, count=40), ROUGH)
    assert warning.startswith("The ESS is low: the fit to 3950") and "had not settled for a." in warning
    assert warning.count("--budget") == warning.count("too narrow") == 1
    assert advised_options(warning) == {"budget": 32_000, "overwrite": False}


def test_the_gravest_comes_first_and_other_causes_keep_their_own():
    first, second, third = said(FIT, FAILED, ROUGH, OUTSIDE, findings.OTHER_RAW_SIZE(simulated=9, observed=5))
    assert "9 raw values" in first and "ESS is low" not in first
    assert second.startswith("The data lie outside") and "ESS is low" in second
    assert "simulations failed" in third


def test_data_outside_a_short_fit_may_only_need_more_but_not_those_outside_a_long_one():
    assert "--budget 32000" in said(FIT, OUTSIDE, ROUGH)[0]
    assert "--budget" not in said(replace(FIT, budget=50_000, simulations=49_000), OUTSIDE, ROUGH)[0]


def test_a_warning_that_absorbs_others_still_says_how_the_posterior_may_be_wrong():
    assert "too narrow" in said(FIT, findings.EXTENSION_UNPAID(), UNSETTLED)[0]


@pytest.mark.parametrize(
    ("changes", "step"),
    [
        ({"ess": 300}, {"budget": 20_000, "overwrite": False}),
        ({"budget": 90_000, "simulations": 89_000}, {"budget": 200_000, "overwrite": False}),
        ({"budget": None}, {"budget": 32_000, "overwrite": True}),
        ({"particles": 50}, {"particles": 400, "budget": 32_000, "overwrite": False}),
        ({"budget": 300_000, "simulations": 200_000}, None),
        ({"finished": False}, None),
    ],
)
def test_only_a_step_that_can_be_taken_and_changes_something_is_offered(changes, step):
    (warning,) = said(replace(FIT, **changes), UNSETTLED)
    assert advised_options(warning) == step and (step or "--budget" not in warning)


def test_synthetic_is_offered_with_a_budget_that_suits_it_and_never_past_its_limits():
    assert advised_options(said(EXACT, STRAYED)[0]) == {"method": "synthetic", "budget": 20_000, "overwrite": True}
    for finding in (STRAYED, findings.REDRAWN()):
        (warning,) = said(replace(EXACT, fit_room=0), finding)
        assert "--method synthetic" not in warning and "too large" in warning


def test_auto_is_not_offered_to_a_run_that_it_chose():
    wide, omc = findings.WIDE_EPSILON(surplus=1, epsilon=1), replace(FIT, method="omc")
    assert advised_options(said(omc, wide)[0])["method"] == "synthetic"
    assert advised_options(said(replace(omc, chosen_by_auto=False), wide)[0])["method"] == "auto"


@pytest.mark.parametrize(("spent", "option"), [(4000, "budget"), (400_000, "method")])
def test_uneven_weights_count_against_exact_only_once_it_could_adapt(spent, option):
    log_weight = np.append(np.log(500), np.zeros(999))[:, None]
    rows = Particles(np.zeros((1000, 1, 1)), np.zeros((1000, 1)), log_weight, np.full((1000, 1), Status.ACCEPTED))
    run = replace(EXACT, budget=spent, simulations=spent)
    (warning,) = said(run, *diagnose(Ensemble(rows, 0.0), "exact", pareto_k=1.0, surplus=0, run=run))
    assert next(iter(advised_options(warning))) == option and "heavy-tailed" in warning


def test_every_cure_for_a_short_run_has_a_step_that_takes_a_figure():
    kinds = [kind for kind in vars(findings).values() if isinstance(kind, findings.Kind) and kind.cure]
    assert all(LONGER_RUN.search(kind.cure) for kind in kinds if kind.blames in (Fault.LOW_ESS, Fault.SHORT_RUN))


@pytest.mark.long
def test_a_short_fit_gives_one_warning_in_its_own_terms():
    model = Model(sorted_counts, {"a": Normal(1, 2), "b": Normal()}, sorted_counts([1.0], np.random.default_rng(0)))
    (warning,) = omc_mpi.sample(model, method="synthetic", budget=400, quiet=True).warnings
    assert "independent draws" in warning and "particles" not in warning


def test_a_statistic_is_named_as_its_user_would_write_it():
    summarised = Model(sorted_counts, {"a": Normal()}, np.arange(12), summarize=lambda y: [y.mean(), y.std()])
    assert summarised._statistic_label(1) == "summarize(observed)[1]"
    assert Model(sorted_counts, {"a": Normal()}, [np.nan, 1, 2], missing="skip")._statistic_label(1) == "observed[2]"


def test_a_pilot_that_cannot_pay_for_a_climb_says_so(capsys):
    model = Model(lambda theta, rng: rng.normal(theta, 0.1), {"a": Normal(np.zeros(12))}, np.ones(12))
    omc_mpi.sample(model, method="exact", budget=300)
    log = capsys.readouterr().err
    assert "too small to search for the modes" in log and "0 starts" not in log


@pytest.mark.long
def test_a_fit_that_learns_nothing_is_the_prior_and_says_so():
    model = Model(lambda theta, rng: rng.normal(size=3), {"a": Uniform(0, 1)}, np.zeros(3))
    posterior = omc_mpi.sample(model, method="synthetic", budget=1000, quiet=True)
    assert "only the prior" in posterior.warnings[0]
    assert posterior.std()[0] == pytest.approx(12**-0.5, rel=4 / np.sqrt(2 * posterior.ess))


@pytest.mark.long
def test_a_fit_that_ends_where_nothing_tells_of_theta_gives_no_posterior():
    model = Model(lambda theta, rng: np.ones(3) + 0 * rng.normal(), {"a": Uniform(0, 1)}, np.zeros(3))
    with pytest.raises(omc_mpi.RunError, match="no statistic depends on the parameters"):
        omc_mpi.sample(model, method="synthetic", budget=600, quiet=True)


def test_an_extension_that_shows_the_earlier_result_shows_its_method_and_doubts():
    entry, doubts = StageEntry("synthetic.round4", "", 9, 0.0, evidence=False), [Doubt.of(UNSETTLED)]
    state = RunState(method="exact", finished=Finished({}, [], entry, "synthetic", doubts))
    assert (state.showing(entry).method, state.showing(entry).doubts) == ("synthetic", doubts)
    assert state.showing(replace(entry, name="exact.final")) is state
