"""How many simulations each round gets: few while the rounds close in on the posterior, then as many as all before."""

from omc_mpi.methods.synthetic.judging import Judgement
from omc_mpi.model.model import Model

SEARCH_SHARE = 1 / 16  # Of a budget, for each round that closes in.
LEAST_SEARCH = 250
USUAL_SEARCH = 1000
MOST_SEARCH = 4000
SEARCH_PER_PARAMETER = 50
LEAST_ROUNDS = 5  # Even a small budget is split so, if each round is then large enough for a fit.
FIT_MARGIN = 1.5
SEARCH_GROWTH = 0.15  # Even such a round adds this share to the simulations, so that a hard search gathers strength.
LEAST_ADDITION = 0.05  # A round that would add a smaller share is not worth its fit.
STRETCH = 2  # A last round may be this much larger, rather than leave too little for another.
# Kept from the rounds, since the last crumbs of a budget would be dealt in many small waves.
LEAST_SPARE = 16
SPARE_SHARE = 1 / 400
ENOUGH_WORTH = 400  # With no budget: errors of a twentieth of an sd.
MOST_UNBUDGETED = 100_000
# For any fit.
LEAST_FIT_ROWS = 40
ROWS_PER_PARAMETER = 10
# These bound a rank's memory.
MOST_SIMULATIONS = 200_000
MOST_STORED_NUMBERS = 30_000_000
NUMBERS_PER_PARAMETER = 10  # That a fit keeps for each simulation.


def least_fit_rows(parameters: int) -> int:
    return LEAST_FIT_ROWS + ROWS_PER_PARAMETER * parameters


def most_simulations(model: Model) -> int:
    return min(MOST_SIMULATIONS, MOST_STORED_NUMBERS // (len(model.observed) + NUMBERS_PER_PARAMETER * model.prior.dim))


def next_size(
    model: Model, *, budget: int | None, drawn: int, searching: bool, remaining: float | None, inherited: int = 0
) -> int:
    """0 if there is no room for another round. `inherited` rows of a table lie within the posterior already."""
    room = most_simulations(model) - drawn
    least = max(LEAST_SEARCH, SEARCH_PER_PARAMETER * model.prior.dim)
    if budget is None or remaining is None:
        search = USUAL_SEARCH
        room = min(room, MOST_UNBUDGETED - drawn)
    else:
        search = min(int(SEARCH_SHARE * budget), MOST_SEARCH)
        least = min(least, max(budget // LEAST_ROUNDS, int(FIT_MARGIN * least_fit_rows(model.prior.dim))))
        room = min(room, int(remaining - max(LEAST_SPARE, SPARE_SHARE * min(budget, MOST_SIMULATIONS))))
    if room <= LEAST_ADDITION * drawn:
        return 0
    growth = int(SEARCH_GROWTH * (drawn + inherited)) if searching else drawn + inherited
    size = max(search, least, growth)
    return room if room < STRETCH * size else size


def has_settled(judgement: Judgement, particles: int) -> bool:
    if judgement.before is None or judgement.moving or judgement.unsettled.any() or judgement.misfitted.any():
        return False
    return judgement.rows >= min(particles, ENOUGH_WORTH)
