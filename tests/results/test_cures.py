"""A warning says how the posterior may be wrong, and doing as it says gives the right one."""

import re

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from benchmarks.methods.advice import advised_options
from omc_mpi import Model
from omc_mpi.priors import Gamma, Normal, Uniform
from omc_mpi.results import findings
from omc_mpi.results.agreement import Reference, disagreement

z, ONE, GRID = special.ndtri, {"a": Normal()}, np.linspace(-2.5, 2.5, 2001)


def known(simulate, prior, observed, u_dim, answer):
    reference = Reference.from_density([GRID], answer) if isinstance(answer, np.ndarray) else Reference([answer.cdf])
    return Model(simulate, {"a": prior}, observed, u_dim, vectorized=True), reference


def flat(t):
    return t - np.clip(t, -0.5, 0.5)


SHIFT = known(lambda t, u: t + z(u), Normal(), [1], 1, stats.norm(0.5, 0.5**0.5))
READINGS = known(lambda t, u: t + z(u), Normal(), np.linspace(-1, 2, 15), 15, stats.norm(7.5 / 16, 1 / 4))
FEW_READINGS = known(lambda t, u: t + z(u), Normal(), [1, 0, 2], 3, stats.norm(0.75, 0.5))
VAGUE = known(lambda t, u: t + 30 * z(u), Normal(0, 0.1), [0], 1, stats.norm(0, 0.1))
FLAT = known(lambda t, u: flat(t) + 0.1 * z(u), Uniform(-2.5, 2.5), [0], 1, stats.norm.pdf(flat(GRID), 0, 0.1))
COUNTS = known(lambda t, u: stats.poisson.ppf(u, t), Gamma(2), [4], 1, stats.gamma(6, scale=1 / 2))
WAITS = known(
    lambda t, u: -np.log1p(-u).mean(axis=1, keepdims=True) / t, Gamma(1), [10], 2, stats.gamma(3, scale=1 / 21)
)

CASES = {
    "more statistics than": (READINGS, {"method": "omc"}),
    "hardly any simulation": (READINGS, {"method": "smc", "budget": 6000}),
    "too wide to trust": (FEW_READINGS, {"method": "rejection", "budget": 1000}),
    "ESS is low": (VAGUE, {"method": "omc", "budget": 3000}),
    "from 60 particles": (SHIFT, {"particles": 60}),
    "the budget paid for only": (SHIFT, {"method": "omc", "budget": 300}),
    "Jacobians are zero": (FLAT, {"method": "omc", "budget": 6000}),
    "zero or singular": (COUNTS, {"epsilon": 0.5, "budget": 6000}),
    "linearisation": (WAITS, {"epsilon": 9, "budget": 3000}),
    "still improving": (WAITS, {"epsilon": 0.01, "starts": 1, "max_simulations": 12}),
    "short of": (SHIFT, {"method": "smc", "epsilon": [1, 0.05], "budget": 2500}),
    "moved none of them": (COUNTS, {"method": "exact", "budget": 3000}),
}


def complaints(model, options):
    try:
        posterior = omc_mpi.sample(model, quiet=True, **options)
    except (omc_mpi.InputError, omc_mpi.RunError) as error:
        return None, [str(error)]
    return posterior, posterior.warnings


def following(advice, options):
    """The step that the advice spells out; or else the first option that it names, with ten times the number."""
    if step := advised_options(advice):
        return options | step
    cure = advice[re.search(r"Start afresh|Try|Use", advice).start() :]
    name, word = re.search(r"--(method|max-simulations) ?([a-z-]*)", cure).groups()
    name = name.replace("-", "_")
    return options | {name: word if name == "method" else 10 * options[name], "overwrite": True}


@pytest.mark.parametrize("words", CASES)
def test_following_the_advice_gives_the_right_posterior(words, tmp_path):
    (model, reference), options = CASES[words]
    options = {"particles": 400, "output": tmp_path / "out.nc"} | options
    advice = next(each for each in complaints(model, options)[1] if words in each)
    posterior, left = complaints(model, following(advice, options))
    assert len(left) == (model is VAGUE[0]) and all("only the prior" in warning for warning in left)
    assert posterior.ess > 100 and disagreement(posterior, reference) < 1


DOUBTS = """HEAVY_TAILS LOW_ESS WIDE_EPSILON EPSILON_MATTERS UNTESTED_EPSILON SINGULAR EXHAUSTED STALLED BENT ROUGH FLAT
SHORT_OF_EPSILON UNEQUAL_NOISE POOR_FIT MORE_ROOTS STARTS_UNPAID MISSED_SETS MORE_SETS EDGE_ON THIN_ROUND MORE_MODES
FEW_SOLUTIONS SCATTERED CROWDED LATE_ROOTS RUGGED ONE_START CUT_OFF DATA_OUTSIDE FIT_UNSETTLED FIT_FAILS_TEST
MANY_STATISTICS NARROW_PROPOSAL OTHER_RAW_SIZE WEIGHT_LOST OTHER_DRAWS STRAYED UNSEEN_EVENT DATA_RARE
FIT_FAILS_LIKE_DATA AGAINST_THE_PRIOR"""


def test_a_doubt_says_in_what_way_the_posterior_may_be_wrong():
    ways = re.compile("too narrow|too wide|shifted")
    assert [name for name in DOUBTS.split() if not ways.search(getattr(findings, name).cause)] == []
