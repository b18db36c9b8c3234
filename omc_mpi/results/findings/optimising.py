"""Models, tolerances, surveys, `omc` and `robust`."""

from omc_mpi.results.findings.wording import MAY_BE_WRONG, TRY_AUTO, TRY_SYNTHETIC, Kind

# The model and its data.
GAPS = Kind("Missing, and left out of the fit: {gaps} of the {size} observed statistics.")
RAW_GAPS = Kind(
    "Missing, and left out of the fit: {gaps} of the {size} observed values. Simulated data get the same gaps."
)
RAW_GAPS_DROPPED = Kind(f"{RAW_GAPS.cause} As summarize cannot take NaN, it gets only the rows without any.")
OTHER_RAW_SIZE = Kind(
    "The simulator gives {simulated:#raw value}, but {observed} were observed, so the statistics of the two differ in "
    f"their noise, and {MAY_BE_WRONG}.",
    "Simulate as many values as were observed.",
)

# Tolerances and surveys.
SCALED = Kind(
    "Scaled the statistics by their noise near the data: scale=[{scale:g}]. ε is in those units, which a new run with "
    "your own --epsilon has only if you give the model that scale."
)
CHOSE_EPSILON = Kind("Chose ε = {epsilon:g} from the distances that the pilot reached.")
CHOSE_LADDER = Kind("Chose ε = {epsilon:g} from the distances that the pilot reached, by way of {rungs:g}.")
UNEQUAL_NOISE = Kind(
    "The noise of one statistic is {ratio:.0f} times that of another, so the distance all but ignores the steadier "
    "one and the posterior may be too wide.",
    f"Set the model's scale to each statistic's noise. Or: {TRY_AUTO}",
)
POOR_FIT = Kind(
    "The run got no nearer to the data than ε = {epsilon:g}, which is beyond the simulator's noise: the model or its "
    f"prior may not fit these data, and {MAY_BE_WRONG}.",
    f"{TRY_AUTO} That reaches further, and names any statistics that the model cannot make.",
)
PROBED = Kind(
    "Probe: up to {starts} starts on each of {u_vectors} u-vectors found up to {roots:#root} each, in {spent} "
    "simulations. Every u-vector gets {anchors:#start}, where they lie."
)
PROBED_IN_VAIN = Kind(PROBED.cause.replace("{anchors:#start}, where they lie", "1 start, from the prior"))
MORE_ROOTS = Kind(
    "New roots were still turning up after {starts} starts per u-vector, so modes may be missing or too light, and "
    f"{MAY_BE_WRONG}.",
    "Start afresh with --method exact --overwrite, or with --starts {advised}. If the simulator is rough, use --method "
    "synthetic instead.",
)

# omc
DISCRETE = Kind(
    "omc follows slopes, and the statistics have none in a discrete parameter: {names}.",
    "Use --method auto, smc or robust.",
)
TOO_FEW_STATISTICS = Kind(
    "The model has more parameters ({parameters}) than statistics ({statistics}), so the solutions for one u-vector "
    "form a surface, not a point, and omc cannot weigh them.",
    "Use --method auto, which takes exact where it applies. robust and ABC samplers such as smc apply too.",
)
LIMIT_BELOW_A_STEP = Kind("One step and its Jacobians cost more.", "--max-simulations must be at least {least}.")
ROUGH = Kind(
    f"Some u-vectors have several roots within one ε ball of {{epsilon:g}}, which count as one, so {MAY_BE_WRONG}.",
    "Start afresh with --method synthetic --overwrite; or with robust, for the ABC posterior at this ε.",
)
FLAT = Kind(
    "Some Jacobians are zero close to the data (at distance {distance:.2g}): the simulator is flat there or gives "
    f"integers, and omc puts no weight on a flat region. So {MAY_BE_WRONG}.",
    "Start afresh with --method auto --overwrite, or with --method robust.",
)
WEIGHT_LOST = Kind(
    "Roots with nearly singular Jacobians were weighed by the prior's mass within ε, which took away {share:.0%} of "
    f"all the weight. At a smaller ε they would keep more, so {MAY_BE_WRONG}.",
    f"{TRY_SYNTHETIC} If the simulator is smooth, a smaller --epsilon will do.",
)

# robust
LIMIT_BELOW_A_REGION = Kind(
    "--method robust searches, tests a region and draws in it.", "--max-simulations must be at least {least}."
)
TUNED = Kind("Pilot: every u-vector gets {starts:#start} and about {draws:.0f} draws.")
TUNED_TO_DRAW = Kind("Pilot: every u-vector gets no search, which would not pay, and about {draws:.0f} draws.")
SECANTS = Kind("The simulator is flat or stepped, so slopes are taken over long steps.")
FREE_PARAMETERS = Kind("The data do not pin every parameter down, so each u-vector draws its own {names}.")
STARTS_UNPAID = Kind(
    "--max-simulations pays for only {room} of the {starts} starts that lead to the sets within ε, so modes may be "
    f"missing or too light, and {MAY_BE_WRONG}.",
    "Try {needed} or more.",
)
MISSED_SETS = Kind(
    "The starts lead to only {share:.0%} of the sets within ε that were seen, and the others are too small to be hit "
    f"by chance, so modes may be missing or too light, and {MAY_BE_WRONG}.",
    "Start afresh with --method auto --overwrite. If the simulator is smooth, --starts {advised} may do.",
)
MORE_SETS = Kind(
    f"New sets within ε were still turning up, so modes may be missing or too light, and {MAY_BE_WRONG}.",
    MISSED_SETS.cure,
)
EDGE_ON = Kind(
    "At {share:.0%} of the solutions seen, solving for {names} cannot bring the simulator to the data, so that part "
    "of the posterior is found only by chance. Without it, the posterior may be too narrow or shifted.",
    TRY_AUTO,
)
