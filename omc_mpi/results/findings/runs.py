"""Any method, and the other commands."""

from omc_mpi.results.findings.wording import MAY_BE_WRONG, TRY_AUTO, TRY_SYNTHETIC, Fault, Kind

BUDGET_FALLS_SHORT = Kind(
    "This budget is unlikely to give an ESS above {ess:.0f}. An ESS of {wanted} takes a --budget of {budget} or more."
)

# The checks at the end of every run.
_ANOTHER = "More --particles help only slowly. Start afresh with --method {instead} --overwrite."
HEAVY_TAILS = Kind(
    "The weights are heavy-tailed (Pareto k = {k:.2f}, above {limit:.2f}), so the ESS may be too high, and "
    f"{MAY_BE_WRONG}.",
    _ANOTHER,
)
HEAVY_FOR_SO_FEW = Kind(HEAVY_TAILS.cause, "Try more --particles, which raise that limit, and --smooth-weights.")
HEAVY_WHILE_ADAPTING = Kind(HEAVY_TAILS.cause, "Raise --budget, which pays for a better proposal.")
HEAVY_BUT_EXACT = Kind(HEAVY_TAILS.cause, "Try more --particles, and --smooth-weights.")
LOW_ESS = Kind(
    f"The ESS is low: {{ess:.0f}} from {{size}} particles, so {MAY_BE_WRONG}.", "Try more --particles.", Fault.LOW_ESS
)
LOW_ESS_UNPAID = Kind(
    f"The ESS is low: the budget paid for only {{ess:.0f}}, so {MAY_BE_WRONG}.", "Raise --budget.", Fault.LOW_ESS
)
ROUGH_FIT = Kind(
    "The ESS is low: the fit to {simulations} simulations is worth only {ess:.0f} independent draws, so "
    f"{MAY_BE_WRONG}.",
    "Raise --budget.",
    Fault.LOW_ESS,
)
LOW_EFFICIENCY = Kind(LOW_ESS.cause, _ANOTHER)
WIDE_EPSILON = Kind(
    "With {surplus:#more statistic} than parameters, ε = {epsilon:g} is not small beside the simulator's noise, so "
    f"{MAY_BE_WRONG}.",
    TRY_AUTO,
)
EPSILON_MATTERS = Kind(
    "ε = {epsilon:g} is too wide to trust: the parameters depend on where within it their simulations fell, or none "
    f"fell near the data. So {MAY_BE_WRONG}.",
    TRY_AUTO,
)
UNTESTED_EPSILON = Kind(
    "With {statistics} statistics, hardly any simulation within ε = {epsilon:g} is near the data, so "
    f"{MAY_BE_WRONG}.",
    TRY_AUTO,
)
SINGULAR = Kind(
    "{count} particles reached ε with singular or zero Jacobians and have no weight: the simulator is flat there, "
    f"gives integers, or ignores a parameter. So {MAY_BE_WRONG}.",
    "Start afresh with --method robust --overwrite, or with --method synthetic.",
)
EXHAUSTED = Kind(
    f"{{count}} particles ran out of simulations while still improving. They are the hard ones, so {MAY_BE_WRONG}.",
    "Start afresh with a larger --max-simulations.",
)
STALLED = Kind(f"The optimiser stalled on {{count}} particles. If they do have roots, {MAY_BE_WRONG}.", TRY_SYNTHETIC)
BENT = Kind(
    "The linearisation fails across the ε ball for {bent} of the {tested} particles tested, so one point per u-vector "
    f"is only approximate, and {MAY_BE_WRONG}.",
    "Start afresh with --method synthetic --overwrite. If the simulator is smooth, a smaller --epsilon will do.",
)
FAILURES = Kind(
    "{failures} of {simulations} simulations failed and count as misses.{first}",
    "If such θ should be possible, mend the simulator; if not, narrow the prior.",
    Fault.ASIDE,
)
FIRST_FAILURE = Kind(" The first was at θ = [{theta}], u-index {u_index}: {error}.")
MANY_FAILURES = Kind(
    f"{FAILURES.cause} That is many: the posterior has no mass where the simulator fails.", FAILURES.cure
)

# A round with no weight.
ALL_SINGULAR = Kind(
    "The particles that reached ε = {epsilon:g} have zero or singular Jacobians ({endings}): the simulator is flat "
    "there, gives integers, or ignores a parameter.",
    "Try --method robust, with --overwrite.",
)
NO_DISTANCE = Kind("No particle reached ε = {epsilon:g}: none gave a distance ({endings}).", "Try `omc-mpi check`.")
NO_MATCH = Kind("No particle matched the data ({endings}).", TRY_SYNTHETIC)
NOT_REACHED = Kind(
    "No particle reached ε = {epsilon:g} ({endings}). The distances reached were: least {least:.3g}, 10% below "
    "{tenth:.3g}, median {median:.3g}.",
    "Try a larger --epsilon, or a prior that covers the data; or start afresh with --method auto --overwrite. With "
    "integer statistics, whose Jacobians are zero, robust applies too.",
)
NO_WEIGHT_KEPT = Kind(NOT_REACHED.cause.replace("reached ε", "kept a weight at ε"), NOT_REACHED.cure)

# The driver
BUDGET_SPENT = Kind("The budget is spent: the posterior has {size} particles at ε = {epsilon:g}.")
SHORT_OF_EPSILON = Kind(
    "The budget ended at ε = {epsilon:g}, short of {wanted:g}, so the posterior may be too wide or shifted.",
    "Raise --budget to go on.",
)
EXTENSION_UNPAID = Kind("The budget ended before the extension had improved on the earlier result.", "Raise --budget.")
NO_WEIGHT_YET = Kind(
    "The budget of {budget} simulations ended before any particle had a weight.", "Raise --budget. Saved work is kept."
)
CRASHED = Kind(
    "The simulator crashed the process at u-index {u_indices}; those particles count as failed.",
    "Mend the simulator, or run it as an ExternalSimulator.",
)
TRUSTED = Kind(
    "The run was continued with --trust-simulator although the model gave other results than before. If it did "
    "change, this posterior mixes the two models.",
    "In that case, start afresh with --overwrite.",
)
DERIVED_UNDEFINED = Kind(
    "The function `derived` has no finite value of {names} at points with {percent:.3g}% of the posterior's weight. "
    "The figures of a derived quantity leave out the points where it has none, and so may be shifted; those of the "
    "parameters are not affected. At θ = [{theta:.6g}]: {error}.",
    "Mend the function and run again with the same output, which repeats no work. For a quantity that is undefined "
    "there, return NaN: a call that fails loses the others too.",
)
CANNOT_KEEP = Kind("The values that `keep` names are left out by {method}, which cannot condition them on the data.")
NOT_KEPT = Kind(
    "`keep` names {names}, but {method} cannot condition such values on the data, so they are left out. The parameters "
    "are not affected.",
    "They need --method exact, and a simulator that draws each reading from rng; see docs/guide/groups.md. Or make "
    "them parameters, or a function of the parameters in `derived`.",
)
KEEP_HAS_GROWN = Kind("The saved particles lack {names}, so the run goes on without keeping that.")
KEEP_HAS_SHRUNK = Kind("The run began with {names} in `keep`, and goes on as it began.")
KEPT_TOO_LATE = Kind(
    "`keep` names {names}, which the run did not keep from its start, so that is left out. The parameters are not "
    "affected.",
    "Start afresh with another --output, or with --overwrite.",
)
KEPT_UNDEFINED = Kind(
    "The simulator gave no finite value of {names}, or one of another shape, at points with {percent:.3g}% of the "
    "posterior's weight. The figures of a kept value leave out the points where it has none, and so may be shifted; "
    "those of the parameters are not affected.",
    "If that is not meant, mend the simulator and start afresh with --overwrite.",
    Fault.ASIDE,
)

# check
CHECK_UNPAID = Kind("Checking this model costs more.", "--budget must be at least {least}.")
OFTEN_FAILS = Kind(
    "The simulator often fails. Failures count as misses, so the posterior is zero wherever it does. At θ = "
    "[{theta}]:\n{trace}\n",
    FAILURES.cure,
)
BEYOND_PRIOR = Kind(
    "The observation seems out of reach of the prior.", "Check the data's units and order, or widen the prior."
)
BEYOND_DRAWS = Kind(f"{BEYOND_PRIOR.cause} No draw came as far as the observed value of {{names}}.", BEYOND_PRIOR.cure)
FAR_TAIL = Kind(
    "The observation is reached only far out in the prior's tail for {names}, so a few particles will take all the "
    "weight.",
    "Check the data's units, or widen the prior.",
)
NO_NOISE = Kind(
    "The statistics do not depend on the simulator's second argument, so ε alone sets the posterior's width, and "
    "it may be too narrow.",
    "Draw the noise from u or rng, or pass {{seed}} to a program.",
    Fault.NO_NOISE,
)
NOISELESS = Kind(
    "The simulator has no noise: its statistics do not depend on its second argument. With {statistics} statistics "
    "and {parameters:#parameter} it cannot match the data, so there is no posterior.",
    "Add the measurement error, {how}. A simulator that seeds a generator of its own must use that argument instead. "
    "Or use --method omc or smc, for all the fits within a distance ε of the data.",
    Fault.NO_NOISE,
)
NOISE_FROM_RNG = Kind(
    'as in `return rng.normal(prediction, sigma)`, with a prior such as `"sigma": LogNormal({size:.2g}, 2)`; or for '
    "counts, `return rng.poisson(prediction)`"
)
NOISE_FROM_U = Kind(
    "as in `return prediction + sigma * scipy.special.ndtri(u)`, with `u_dim={statistics}` and a prior such as "
    '`"sigma": LogNormal({size:.2g}, 2)`'
)
NOISE_FROM_SEED = Kind("in the program, and pass it {{seed}} to draw that from")

# compare
NO_EVIDENCE = Kind(
    "{file} has no evidence: --method {method} gives none for this model.",
    "Run it again with a method that does, such as exact, or omc with as many statistics as parameters.",
)
OTHER_DATA = Kind(
    "{first} and {second} were fitted to different data: {difference}.",
    "Run every model on the same statistics of the same observation.",
)
OTHER_QUANTITY = Kind(
    "The evidences are not the same quantity: that of {first} is {first_is}, and that of {second} is {second_is}.",
    "Run every model with the same --method and --epsilon.",
)
OTHER_SCALE = Kind(
    "The evidences are not the same quantity: {first} and {second} measure ε in different units.",
    "Give the models the same scale.",
)
UNKNOWN_SCALE = Kind(
    "The scale of the model is not recorded in {files}, and evidences at an ε compare only on the same scale.",
    "Check that the models have the same one.",
)
SUMMARIES_MAY_MISLEAD = Kind(
    "These are evidences of the statistics. Summaries that suffice for each model's parameters may not suffice to "
    "choose between the models (Robert et al. 2011).",
    "Unless they are the raw data, check on simulated data that they tell the models apart.",
)
NORMAL_EVIDENCE = Kind(
    "The evidence of {files} is that of a normal approximation to the statistics, and its error leaves that out.",
    "Rely only on large Bayes factors.",
)
TOO_CLOSE = Kind("{first} and {second} are closer than Monte Carlo error can tell apart.", "Try more --particles.")
PARTIAL_RUN = Kind("{file} is partial: the run has not finished.", "Repeat its command to finish it.")

# calibrate
INFERENCES_FAILED = Kind(
    "{failed} of {datasets} inferences failed, and count as misses of every interval. The first, of data set {number}: "
    "{error}",
    "Data sets from the prior's far ends often do; --posterior tests only where your data lie.",
)
INFERENCES_WARNED = Kind("{warned} of {datasets} inferences gave warnings. The commonest: {warning}")
HARDLY_NARROWED = Kind(
    "The posterior of {names} is hardly narrower than the prior, and the prior itself would pass this test.",
    "Check that the statistics depend on it, and that ε is small.",
)
MIXED_RELEASES = Kind(
    "The inferences were made by more than one release of omc-mpi, so the verdict is on a mixture of them.",
    "To test this release alone, start afresh with --overwrite.",
)
FEW_DATASETS = Kind("With {count:#data set}, only gross faults can show.", "Use --datasets {enough} or more.")
