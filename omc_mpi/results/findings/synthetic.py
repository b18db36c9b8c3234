"""`--method synthetic`."""

from omc_mpi.results.findings.wording import Fault, Kind

TOO_LARGE_TO_FIT = Kind(
    "--method synthetic fits at most {parameters} parameters and {statistics} statistics.",
    "Summarise the data in fewer statistics, with the model's summarize.",
)
TOO_FEW_TO_FIT = Kind(
    "Too few of {count} simulations gave statistics to fit a posterior to.",
    "Raise --budget; if the simulator often fails, mend it or narrow the prior.",
)
DATA_OUTSIDE = Kind(
    "The data lie outside what the model makes near its best fit, most of all in {names}. The posterior is an "
    "extrapolation, and may be too narrow, too wide or shifted.",
    "Check the units and order of those statistics, or give the model more noise or a wider prior.",
    Fault.DATA,
)
DATA_RARE = Kind(
    "The model seldom makes data like these, most of all in {names}: only {count:#simulation} near them went as far. "
    "That is too few to learn from or to test the fit on, so the posterior may be too narrow, too wide or shifted.",
    "Check that reading. If it is real, raise --budget, or give statistics that it cannot sway, such as medians.",
    Fault.DATA,
)
AGAINST_THE_PRIOR = Kind(
    "The fit lies far out in the prior of {names}. If the simulator has a rare event that would explain the data "
    "instead, the fit has missed it, and the posterior may be too narrow, too wide or shifted.",
    "Make such an event a parameter, with its chance as the prior. If there is none, check the priors and the data.",
    Fault.DATA,
)
SMOOTHS_OVER_SWITCHES = Kind(
    "A switch, random or among the parameters, changes how the readings are made. A fit with an ESS below {ess} tends "
    "to smooth over such events, so the posterior may be too narrow, too wide or shifted.",
    "Raise --budget. Or let the switch choose the parameters of the reading's one draw, which --method exact can pin.",
)
FIT_FAILS_LIKE_DATA = Kind(
    "The fit was off for {names} on held-out simulations that share the data's extremes, zeros or ties, so the "
    "posterior may be too narrow, too wide or shifted.",
    "Raise --budget, or give statistics that such readings cannot sway, such as medians.",
)
FIT_UNSETTLED = Kind(
    "The fit had not settled for {names}, so the posterior may be too narrow, too wide or shifted.",
    "Raise --budget to go on. Past {most} simulations, narrow the prior or give better statistics.",
)
FIT_FAILS_TEST = Kind(
    "The fit failed its test on {count} held-out simulations for {names}, so the posterior may be too narrow, too wide "
    "or shifted.",
    FIT_UNSETTLED.cure,
)
MANY_STATISTICS = Kind(
    "{rows} simulations near the posterior are few for learning all that {count} statistics say, so the posterior may "
    "be too wide or shifted.",
    "Summarise the data in fewer statistics, or raise --budget.",
)
FIT_HAS_NO_EVIDENCE = Kind(
    "{file} has no evidence: --method synthetic gives none.",
    "To choose among such models, write one Model with an index among its priors, such as "
    '"model": scipy.stats.randint(0, 2), whose simulator runs the model that the index names and returns the same '
    "statistics for each. The run then gives each model's probability, with its error.",
)
TABLE_IS_THIN = Kind(
    "Only about {count:#simulation} of the table lie within the posterior, so the fit leans on distant ones, and the "
    "posterior may be too narrow, too wide or shifted.",
    "Make the table larger; or, if the model has its simulator, give a --budget of 5000 for rounds near the data.",
)
TABLE_FAILURES = Kind(
    "{failures} of the table's {count} simulations have missing statistics. Each counts as a miss, which moves the "
    "posterior away from where the simulator fails.",
    "If they are not truly unlike the data, mend the simulator and make the table again.",
)
LEARNS_FROM_TABLE = Kind("The table has {count} simulations to learn from.")
COLUMNS_IN_ORDER = Kind("The model's statistics have no names, so they are taken to be the table's {names}, in order.")
NO_EPSILON_TO_SET = Kind("--method synthetic has no tolerance, so --epsilon is not used.")
IGNORED = Kind("The fit left out {count:#statistic} that showed no tie to the parameters near the posterior: {names}.")
SORTED = Kind("The order of the statistics tells nothing of the parameters, so the fit took them sorted.")
TRIALS = Kind(
    "The statistics are {count} trials of {columns} readings each, whose order tells nothing of the parameters."
)
FIT_IS_FULL = Kind("The run ends here, because a fit of this model takes at most {most} simulations.")
