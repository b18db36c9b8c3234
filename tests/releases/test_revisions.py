"""A method whose results change needs a new revision, because checkpoints go by it.

After a deliberate change, raise the method's `revision` and run `python -m tests.releases.test_revisions`. That adds
the new revision's results, and never replaces those of an earlier one.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtri

import omc_mpi
from omc_mpi.methods import METHODS, method_class
from omc_mpi.priors import Normal
from tests.releases.samples import CASES

RESULTS = Path(__file__).with_name("revisions.json")
ROUNDING = 1e-5
"""Finite differences and fits magnify another processor's last bit. Monte Carlo error is a thousand times more."""
COUNT_ROUNDING = 1e-3
"""That bit can also end a search one step sooner: AVX2 and AVX-512 differ by 2 simulations in 8511."""


def curved(theta, u):
    return theta[:, :1] * [1, 2] + theta[:, 1:] ** 3 * [1, -1] + np.sinh(ndtri(u))


def results(method):
    runs = [case.run(None)[0] for case in CASES.values() if case.method == method]
    model = omc_mpi.Model(curved, {"a": Normal(), "b": Normal()}, [1, 0.5], 2, vectorized=True)
    runs.append(omc_mpi.sample(model, method=method, particles=100, epsilon=[1, 0.5], sequence="random"))
    return [[run.simulations, run.ess, *run.mean(), *run.std(), run.log_evidence or 0.0] for run in runs]


@pytest.mark.parametrize("method", METHODS)
def test_results_change_only_with_the_revision(method):
    recorded = json.loads(RESULTS.read_text()).get(f"{method} {method_class(method).revision}")
    assert recorded, f"This revision has no results yet. {__doc__}"
    for now, before in zip(results(method), recorded, strict=True):
        assert now[0] == pytest.approx(before[0], rel=COUNT_ROUNDING), __doc__
        assert now[1:] == pytest.approx(before[1:], rel=ROUNDING, abs=ROUNDING), __doc__


if __name__ == "__main__":
    known = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in METHODS:
        if (key := f"{name} {method_class(name).revision}") not in known:
            known[key] = results(name)
    lines = (f"{json.dumps(key)}: {json.dumps(known[key])}" for key in sorted(known))
    RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
