"""The example that has a discrete parameter, a vector, names and gaps together, against its closed form."""

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from benchmarks.support.launching import ROOT
from omc_mpi.results.agreement import Reference
from omc_mpi.runtime.job import resolve_model
from tests.toys import assert_agrees, run

EXAMPLE = ROOT / "examples" / "coal_mines.py"
YEARS, COUNTS = np.genfromtxt(EXAMPLE.with_suffix(".csv"), delimiter=",", skip_header=1, unpack=True)
CHANGES, PRIOR_RATE = np.arange(1852, 1962), 0.5


def closed_form(periods):
    """The posterior and log evidence given the total of each period, where `periods` numbers each year's.

    Given the change, the rates are conjugate. A period that it cuts in two is summed over every split of its total.
    """
    seen, terms = ~np.isnan(COUNTS), []
    totals, lengths = np.bincount(periods[seen], COUNTS[seen]), np.bincount(periods[seen])
    totals, kept = totals[lengths > 0], lengths > 0
    for change in CHANGES:
        before = np.bincount(periods[seen], change > YEARS[seen])[kept]
        exposures = np.array([before, lengths[kept] - before])
        cut = exposures.all(axis=0)
        for part in range(int(totals[cut].sum()) + 1):
            early = np.where(cut, part, totals * (before > 0))
            counts = np.array([early, totals - early])
            shapes, rates = 1 + counts.sum(axis=1), PRIOR_RATE + exposures.sum(axis=1)
            log_mass = (special.xlogy(counts, exposures) - special.gammaln(counts + 1)).sum()
            log_mass += (np.log(PRIOR_RATE) + special.gammaln(shapes) - shapes * np.log(rates)).sum()
            terms.append([log_mass - np.log(len(CHANGES)), change, *shapes, *rates])
    terms = np.array(terms)
    log_evidence = special.logsumexp(terms[:, 0])
    log_masses, changes, *gammas = terms[terms[:, 0] > log_evidence - 15].T
    masses = np.exp(log_masses - log_evidence)
    rates = [stats.gamma(gammas[k], scale=1 / gammas[k + 2]) for k in range(2)]
    cdfs = [lambda x, rate=rate: rate.cdf(x[:, None]) @ masses for rate in rates]
    return Reference([lambda x: (changes <= x[:, None]) @ masses, *cdfs]), log_evidence


@pytest.mark.long
def test_the_totals_of_three_periods():
    model = resolve_model(f"{EXAMPLE}:by_period", EXAMPLE.with_suffix(".csv"))
    posterior = run(model, 100, [40, 20, 12], method="smc")
    assert posterior.names == ("change", "rate[0]", "rate[1]") and (posterior.theta[:, 0] % 1 == 0).all()
    assert_agrees(posterior, closed_form(np.searchsorted([1880, 1900], YEARS, "right"))[0], least_ess=50)


@pytest.mark.long
def test_every_years_count_gives_the_posterior_and_the_evidence():
    posterior = omc_mpi.sample(str(EXAMPLE), particles=1000)
    reference, log_evidence = closed_form(np.arange(len(YEARS)))
    assert_agrees(posterior, reference, least_ess=300)
    assert abs(posterior.log_evidence - log_evidence) < 4 / posterior.ess**0.5


def test_every_years_count_is_fitted_but_for_the_gaps():
    class Means:
        """Stands in for the generator."""

        poisson = staticmethod(np.asarray)

    model = resolve_model(str(EXAMPLE))
    rates = model._statistics(np.array([1891.8, 3.0, 1.0]), Means())
    assert model.observed.tolist() == COUNTS[~np.isnan(COUNTS)].tolist()
    assert rates.tolist() == [3.0] * 40 + [1.0] * 69
