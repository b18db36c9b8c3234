"""`exact`."""

from omc_mpi.results.findings.wording import MAY_BE_WRONG, TRY_SYNTHETIC, Fault, Kind

STEERED = Kind("The simulator makes {draws:#draw} from rng, which the u-vectors supply.")
_USE_ANOTHER = "Use --method synthetic, with --overwrite; or robust, for the ABC posterior at a tolerance."
NO_STEADY_DRAWS = Kind(
    "--method exact steers the simulator's draws, but finds none that it makes from rng in Python at every θ: they "
    "are in compiled code or another program, their number varies, or the generator is copied or rewound first.",
    _USE_ANOTHER,
)
PINNED = Kind(
    "{pinned} of the {statistics} statistics are pinned to a draw of their own, which leaves {latent:#latent draw}."
)
GROUPED = Kind("{draws} of those are integrated out at each θ, in {groups:#group}.")
GROUP_MODES = Kind(
    f"The hidden values of some groups have a second mode, which the run seldom reaches, so {MAY_BE_WRONG}.",
    "Write the effects so that no two values give the same readings, as by drawing a positive one instead of squaring "
    "it. Or make the effects of those groups parameters.",
)
THIRD_STATE = Kind(
    "A hidden switch seemed to have two states, but near the posterior it has more, which the run seldom reaches, so "
    f"{MAY_BE_WRONG}.",
    "Draw the readings under it as rng.binomial(1, chance), instead of comparing a uniform draw with that chance.",
)
ENTANGLED = Kind(
    "The latent draws seemed to fall into independent groups. But for {share:.0%} of the posterior, one group's draws "
    f"changed another's readings or made the simulator fail, so {MAY_BE_WRONG}.",
    TRY_SYNTHETIC,
)
BRANCHES = Kind("The simulator has {count} branches that make different draws, and each is pinned by its own.")
HIDDEN_NOISE = Kind("It also makes noise that cannot be steered, as behind a seed, so each likelihood is an estimate.")
CLIMBED = Kind("The pilot climbed from {starts:#start} to {modes:#mode}, in {spent} simulations.")
NO_BUDGET_TO_CLIMB = Kind("The budget is too small to search for the modes. That takes a budget of about {budget:.0f}.")
SEARCH_CUT_SHORT = Kind(
    "The budget ended the search for modes early, so the result may be far off. A --budget of {budget} or more lets it "
    "go on."
)
REOPENED = Kind("The budget has grown, so a new pilot searches and adapts afresh. What the last one cost stays spent.")
SLOW_TO_ADAPT = Kind("Its draws so far have an ESS of only {ess:.0f}: the data say much about many unknown draws.")
COSTLY_LIKELIHOOD = Kind("Each likelihood takes about {cost:.0f} simulations, which is many for this budget.")
COSTLY_TO_SOLVE = Kind("Solving takes about {cost:.0f} simulations for each effective draw.")
SLOWER_STILL = Kind("It is on course for an ESS of {ess:.0f}, and the method before it for {other:.0f}.")
WENT_BACK = Kind("Going on with --method {method} from where it was left.")
MORE_MODES = Kind(
    "The pilot ended before its searches agreed on the modes, so one may be missing and the posterior too narrow or "
    "shifted.",
    "Raise --budget, or compare with another --seed.",
)
UNSEEN_EVENT = Kind(
    "The data are unlikely under the fit, and {count:#latent draw} showed little or no effect. If they set off a rare "
    f"event that the data show, it was missed, and {MAY_BE_WRONG}.",
    "Make such an event a parameter, with its chance as the prior. If there is none, check the priors and the data.",
    Fault.DATA,
)
UNINVERTED = Kind(
    "For {share:.0%} of the draws near the posterior, the search for the noise that gives the data did not end. They "
    f"count as misses, so {MAY_BE_WRONG}.",
    TRY_SYNTHETIC,
)
NO_DRAW_FITS = Kind(
    "None of {draws} draws from the prior can give the data. They may be impossible under the model; or the "
    "statistics are rounded, sorted or summed integers, which --method exact can match only by chance.",
    _USE_ANOTHER,
)
FOLDED = Kind(
    "{count} statistics are draws that are then sorted, folded or replaced, so very many sets of draws give the same "
    "data, and --method exact would miss most of them.",
    _USE_ANOTHER,
)
NOT_ITS_DRAW = Kind(
    "Near the posterior, {name} equals the data for more than one value of its draw, or depends on other observed "
    "draws: it is clipped, rounded, folded or sorted. --method exact would weigh it wrongly.",
    _USE_ANOTHER,
)
FOLDS_ELSEWHERE = Kind(
    "Far out in the prior, {name} is folded or wrapped, so that a second value of its draw gives the data. If a mirror "
    f"image of the posterior lies there, it is missing, and {MAY_BE_WRONG}.",
    "If such θ are not meant, as with a negative mean under abs, keep the prior away from them.",
)
REDRAWN = Kind(
    "The simulator makes more draws for some values of its readings, as a retry does. --method exact pins the readings "
    "to the data, so it would never take that path, and would weigh wrongly.",
    _USE_ANOTHER,
)
DRAWS_VARY = Kind(
    "The simulator's draws differ from one simulation to another in ways that --method exact cannot follow: they take "
    "too many paths, or on one path the readings have no draws of their own.",
    _USE_ANOTHER,
)
OTHER_DRAWS = Kind(
    "At times another draw takes the place of the one behind {name}. That draw could not be pinned, and if it is rare "
    f"it is hard to find, so {MAY_BE_WRONG}.",
    TRY_SYNTHETIC,
)
OUT_OF_ORDER = Kind(
    "Each reading seemed to follow a draw of its own and the readings before it, but at times one does not, as after a "
    f"rare switch. That cannot be pinned, so {MAY_BE_WRONG}.",
    TRY_SYNTHETIC,
)
STRAYED = Kind(
    "{count} of {size} simulations made other draws than any that the pilot had seen. They count as misses, so "
    f"{MAY_BE_WRONG}.",
    TRY_SYNTHETIC,
)
LONG_U = Kind(
    "--method exact differentiates along every entry of u and keeps square matrices of that size, so it takes a "
    "u_dim of at most {most}, not {u_dim}.",
    "Use --method auto; or robust, for the ABC posterior at a tolerance.",
)
NO_QUANTILES = Kind(
    "--method exact moves θ through the prior's quantiles, which a prior that only draws does not have.",
    "Give it a from_unit(point) method, or use --method auto.",
)
TOO_LITTLE_NOISE = Kind(
    "The simulator has too little noise for --method exact: the parameters ({parameters}) plus u_dim ({u_dim}) must "
    "outnumber the statistics ({statistics}).",
    "Add the observation noise to the simulator, or use --method robust.",
)
NOT_SMOOTH = Kind(
    "--method exact needs statistics that change smoothly with θ and u, but small changes moved none of them: they "
    "are integers or steps, or the simulator nearly always fails.",
    _USE_ANOTHER,
)
NO_SOLUTION = Kind(
    "None of {searches} searches found a θ and u that reproduce the data exactly. Some statistics may be integers or "
    "functions of the others, the simulator may be chaotic or have too little noise, or the data may lie more than "
    "{reach} standard deviations from anything it gives.",
    _USE_ANOTHER,
)
POINT_MASS = Kind(
    "The simulator gives exactly the observed value of {name} over a whole range of θ and u, as a count, a floor or a "
    "clip does. --method exact needs a density there.",
    _USE_ANOTHER,
)
REDUNDANT = Kind(
    "The statistics do not vary independently: some are functions of the others, or the simulator has too little "
    "noise.",
    f"Drop the redundant ones, which --method exact cannot solve for. Or else: {_USE_ANOTHER}",
)
NO_CHART = Kind("No one set of directions moves the statistics at all of the modes.", _USE_ANOTHER)
SOLUTIONS = Kind("{found} of the pilot's {searches} searches reproduced the data.")
FEW_SOLUTIONS = Kind(
    "Only {found} of the pilot's {searches} searches reproduced the data, so a mode may have been missed, and "
    f"{MAY_BE_WRONG}.",
    TRY_SYNTHETIC,
)
CHART = Kind("Solving along {name}.")
ADAPTING = Kind("Adapting, round {number}: ESS {ess:.0f} from {size} draws.")
TEMPERED = Kind("The drafts stalled, so {size} particles were tempered and moved, in {sweeps:#move} each so far.")
LIKELY_FAR_OFF = Kind(
    "The drafts have not found the posterior, and this budget is unlikely to. The result may be far off. A --budget of "
    "about {budget} should be enough."
)
FAR_OFF = Kind(
    "The draws do not fit the posterior, so it may be far off: by several standard deviations, and by much "
    "more than its ESS suggests.",
    "Repeat the command with a --budget of {budget} or more.",
    Fault.METHOD,
)
ROOTLESS = Kind("{count} of {size} draws gave no root ({endings}).")
SCATTERED = Kind(
    "{share:.0%} of the pilot's searches ended in a mode or on a stretch of ridge that no other found, so there are "
    "probably more. Without them, the posterior may be too narrow or shifted.",
    TRY_SYNTHETIC,
)
CROWDED = Kind(
    "Draws with {share:.0%} of the weight have more than {most} roots, and the rest were left out. So the "
    f"evidence is too low, and {MAY_BE_WRONG}.",
    TRY_SYNTHETIC,
)
LATE_ROOTS = Kind(
    "Roots with {share:.0%} of the weight were found only by the last starts, so others were probably missed. "
    f"Then the evidence is too low, and {MAY_BE_WRONG}.",
    TRY_SYNTHETIC,
)
RUGGED = Kind(
    "The statistics are so rugged that ever more starts kept finding roots. That is costly, and some may have been "
    f"missed, so {MAY_BE_WRONG}.",
    TRY_SYNTHETIC,
)
ONE_START = Kind(
    f"Some draws have several roots, and --starts 1 finds only one of them, so {MAY_BE_WRONG}.",
    "Leave --starts at auto.",
)
CUT_OFF = Kind(
    "{share:.0%} of the weight needs a θ or u nearly {reach} standard deviations out, where the posterior is cut off, "
    "so it may be too narrow or shifted.",
    "The model hardly explains the data: check the priors, and look for outliers.",
    Fault.DATA,
)
COSTLY_DRAWS_REPLACED = Kind(
    "At an upgrade, the costliest {share:.0%} of the final round's draws were unfinished, and new ones took their "
    f"place. If they differed from the rest, {MAY_BE_WRONG}.",
    "Start afresh with --overwrite, or compare with another --seed.",
)
