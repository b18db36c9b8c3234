"""The ABC samplers."""

from omc_mpi.results.findings.wording import MAY_BE_WRONG, Kind

NO_PROPOSAL = Kind("With one ε and no proposal in the model, this is rejection. Earlier rounds would fit one.")
ONE_EPSILON = Kind("With one ε this is rejection. Give falling ones, or --epsilon auto.")
OTHER_PROPOSAL = Kind(
    "The output belongs to a different run. Changed: the model's proposal.",
    "Choose another --output, or start afresh with --overwrite.",
)
NARROW_PROPOSAL = Kind(
    "The proposal draws {name} only from {lower:g} to {upper:g}, so the posterior is cut off there, and may be "
    "too narrow or shifted.",
    "Widen it to the prior's support.",
)
NO_FIRST_EPSILON = Kind("None of {size} first draws gave a distance to choose ε from.", "Give --epsilon yourself.")
OUT_OF_REACH = Kind(
    "No particle reached ε = {epsilon:g}: the first {count} had {cap} simulations each, so the rest were not tried. "
    "The distances reached were: least {least:.3g}, median {median:.3g}.",
    "Try a larger --epsilon, --method smc with falling ones or --epsilon auto, a larger --max-simulations, or a prior "
    "that covers the data.",
)
ALL_ALIKE, UNMOVED = Kind("all its distances are the same"), Kind("the last round left the posterior as it was")
TOO_COSTLY, TOO_MANY_ROUNDS = Kind("a particle takes {cost:.0f} simulations"), Kind("it is round {rounds}")
LAST_EPSILON = Kind("This ε is the last, because {reason}.")
UNSETTLED = Kind(
    "--epsilon auto stopped because {reason}, but the posterior had not settled, so it may be too wide.",
    "To go on, give --epsilon these rounds and smaller ones.",
)
CUT_SHORT = Kind(
    "The run ended before --epsilon auto had settled, so the posterior may be much too wide.",
    "Raise --budget. Or start afresh with fewer --particles, which reach a smaller ε at the same cost.",
)
THIN_ROUND = Kind(
    "The round at ε = {epsilon:g} had an ESS of {ess:.0f}, so the later ones may overstate theirs, and "
    f"{MAY_BE_WRONG}.",
    "Try more --particles, or smaller steps in --epsilon.",
)
