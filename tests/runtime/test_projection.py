"""How busy 128 ranks would be. The projection counts simulations, so this times nothing."""

import pytest

from benchmarks.runtime.projection import busy_share, record
from benchmarks.runtime.workloads import WORKLOADS

RANKS = 128


@pytest.mark.parametrize(
    ("name", "block", "dynamic"),
    [("auto", 0.6, 0.75), ("budget", 0.5, 0.65), pytest.param("exact", 0.6, 0.6, marks=pytest.mark.long)],
)
def test_no_stage_leaves_the_ranks_waiting_for_long(name, block, dynamic):
    recording = record(WORKLOADS[name], RANKS, seed=0)
    assert recording.work == recording.simulations
    assert block < busy_share(recording, RANKS, "block") <= 1
    assert dynamic < busy_share(recording, RANKS, "dynamic") <= 1
