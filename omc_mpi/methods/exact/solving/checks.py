"""Reasons to distrust a round that only this method has."""

from collections.abc import Iterator

import numpy as np

from omc_mpi.methods.exact.solving.sampler import MOST_PATIENCE, SCATTERED, AdaptiveSampler
from omc_mpi.methods.exact.solving.space import REACH
from omc_mpi.results import findings
from omc_mpi.results.status import Status

MATERIAL = 0.01
NEAR_THE_CUT = REACH - 0.5


def review(sampler: AdaptiveSampler) -> Iterator[findings.Finding]:
    """Of the final round; or, if the run was cut short, of the best draft, which may be shown in its place."""
    if not sampler.rounds:
        return
    best = max(sampler.rounds, key=lambda each: (each.role == "final", each.role == "draft", each.ess))
    if best.role == "final" and len(lost := best.rows.status[best.log_weights == -np.inf, 0]):
        endings = {status.name.lower(): count for status in Status if (count := np.count_nonzero(lost == status))}
        yield findings.ROOTLESS(count=len(lost), size=len(best.rows), endings=endings)  # Most have none to find.
    if (lonely := sampler.lonely_share()) > SCATTERED:
        yield findings.SCATTERED(share=lonely)
    if (crowded := best.mass(best.rows.crowded)) > MATERIAL:
        yield findings.CROWDED(share=crowded, most=best.rows.status.shape[1] - 1)
    if (late := best.mass(best.rows.late)) > MATERIAL:
        yield findings.LATE_ROOTS(share=late)
    elif sampler.patience == MOST_PATIENCE:
        yield findings.RUGGED()
    if sampler.chart.folded and not sampler.patience:
        yield findings.ONE_START()
    if (extreme := best.mass(np.abs(best.rows.z).max(axis=1) > NEAR_THE_CUT)) > MATERIAL:
        yield findings.CUT_OFF(share=extreme, reach=REACH)
