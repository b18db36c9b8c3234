"""How many simulations each round gets: few while the rounds close in on the posterior, then as many as all before."""

from omc_mpi.methods.synthetic.judging import Judgement
from omc_mpi.settings import Settings

SEARCH_SHARE = 1 / 16  # Of a budget, for each round that closes in.
LEAST_SEARCH, USUAL_SEARCH, MOST_SEARCH, SEARCH_PER_PARAMETER = 250, 1000, 4000, 50
GROWTH = 0.15  # Even such a round adds this share to the simulations, so that a hard search gathers strength.
SPARE = 16  # The driver begins no stage, even a free one, on an empty budget.
ENOUGH_WORTH = 400  # With no budget: errors of a twentieth of an sd.
MOST_UNBUDGETED, MOST_SIMULATIONS = 100_000, 400_000  # The second bounds rank 0's memory and time.


def next_size(settings: Settings, parameters: int, drawn: int, searching: bool, remaining: int | None) -> int:
    """0 if there is no room for another round."""
    search = USUAL_SEARCH if settings.budget is None else min(int(SEARCH_SHARE * settings.budget), MOST_SEARCH)
    search = max(search, LEAST_SEARCH, SEARCH_PER_PARAMETER * parameters)
    size = max(search, int(GROWTH * drawn) if searching else drawn)
    room = (MOST_SIMULATIONS if settings.anytime else MOST_UNBUDGETED) - drawn
    room = room if remaining is None else min(room, remaining - SPARE)
    if room < GROWTH * drawn / 2:
        return 0
    return max(room, 0) if room < 1.5 * size else size  # A last round takes what would be too little for another.


def is_enough(settings: Settings, judgement: Judgement) -> bool:
    """A run with a budget or a time limit uses it."""
    if settings.anytime or judgement.before is None or judgement.moving:
        return False
    doubtful = judgement.unsettled.any() or judgement.misfitted.any()
    return not doubtful and judgement.worth >= min(settings.particles, ENOUGH_WORTH)
