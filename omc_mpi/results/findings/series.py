"""`exact` on a `Steps` model."""

from omc_mpi.results.findings.wording import MAY_BE_WRONG, TRY_SYNTHETIC, Fault, Kind

IN_STEPS = Kind("the model is a series in steps, so a particle filter gives its likelihood")
TOO_FEW_TO_FILTER = Kind(
    "A particle filter needs a budget of at least {least:,}, and usually a few hundred thousand, since each copy of "
    "the series is a simulation."
)
LIKE_A_SERIES = Kind(
    "The simulator looks like a series with a hidden state: some {latent} unobserved draws lie under its "
    "{readings} readings. If it is one, write it as omc_mpi.Steps, which gets the exact posterior; see "
    "docs/guide/series.md."
)
FILTER_NOISE = Kind("With {copies} copies, the log likelihood has a variance of {variance:.2g} in {filters} filters.")
FILTERING = Kind(
    "{pinned} of the {readings} readings are pinned to a draw of their step. Each filter follows {copies} copies, and "
    "costs about {cost} simulations."
)
_DRAW_IT = (
    "End the step with a draw from rng that makes the reading, such as rng.normal(level, sd) or rng.poisson(mean); if "
    "it is vectorised, draw for all n copies in one call. Or use --method synthetic, with --overwrite."
)
READING_UNPINNED = Kind(
    "No draw of the step can be pinned to give {name}: it has no noise of its own, or that is drawn in compiled code, "
    "in a loop of varying length, or for some copies only.",
    _DRAW_IT,
)
READING_FOLDED = Kind("Several values of its draw give the same value of {name}, so that cannot be pinned.", _DRAW_IT)
NO_CHANCE = Kind(
    "Some readings have no draw to pin, and none of {copies} copies matched them by chance beyond the time {time}.",
    _DRAW_IT,
)
SELDOM_MATCHED = Kind(
    "Some readings have no draw to pin, and so few copies match them by chance that the log likelihood has a variance "
    "of {variance:.2g}."
)
COPIES_FAIL = Kind(
    "The series works for one copy, but every step failed for several. {error}",
    "A vectorised state and reading have the copies along their first axis. Any other state must allow copy.deepcopy.",
)
ALL_COPIES_DIE = Kind(
    "No filter got past the time {time}: none of {copies} copies could give that reading, at any θ that was tried.",
    'Check that reading, and mark it as NaN with missing="skip" if it is a mistake. If it is right, let the noise of '
    "the readings or the priors allow for it, or raise --budget for more copies.",
)
COLLAPSE = Kind(
    "The filter collapses at the time {time}: hardly one of {copies} copies comes near that reading. It may be an "
    f"outlier, or the model may not fit there, and {MAY_BE_WRONG}.",
    'Check that reading, and mark it as NaN with missing="skip" if it is a mistake. If it is right, give the readings '
    "or the state noise with heavier tails.",
    Fault.DATA,
)
FEW_COPIES = Kind(
    "The budget pays for only {copies} copies in each filter. That leaves a variance of {variance:.2g} in the log "
    f"likelihood, so {MAY_BE_WRONG} by more than the ESS says.",
    "Repeat the command with --budget {budget:.0f}.",
    Fault.METHOD,
)
READING_STRAYED = Kind(
    "For {share:.0%} of the posterior, some copies' readings did not follow the draw that was pinned for them. Those "
    f"copies were dropped, so {MAY_BE_WRONG}.",
    f"Let any switch choose the parameters of one draw. Otherwise: {TRY_SYNTHETIC}",
)
STEP_RAISED = Kind(
    "The step raised an error in {count} of {size} filters. The copies that it raised for were dropped, which is all "
    "of them if it is vectorised. The first was: {error}",
    "If those states or θ are possible, mend the step and start afresh with --overwrite.",
)
NO_FORECAST = Kind("The gaps in observed get no forecast, since {method} does not follow the hidden state.")
