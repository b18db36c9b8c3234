"""`auto`, and the limits of its last resort."""

from omc_mpi.results.findings.wording import Fault, Kind

CHOSE_METHOD = Kind("Chose --method {method}: {reason}.")
SQUARE = Kind("the simulator is smooth, with one statistic for each parameter")
OWN_DRAWS = Kind("the statistics have draws of their own, whose densities give the likelihood")
SMOOTH_NOISE = Kind("the statistics are smooth in θ and in the noise, so they can be solved for")
UNSOLVABLE = Kind("the noise cannot be pinned or solved for, so the law of the statistics is learnt")
NOT_SMOOTH_IN_THETA = Kind("the statistics are counts or rough in θ, so their law is learnt from simulations")
UNEVEN_PILOT = Kind("Its pilot has an ESS of only {ess:.0f} from {size} particles.")
UNPROMISING = Kind("Its pilot has an ESS of {ess:.0f} from {spent} simulations, and needs many more.")
NO_METHOD = Kind(
    "The model has {parameters} parameters. Only --method synthetic suits its simulator, because {reason}; and that "
    "fits at most {most}.",
    "Fix some parameters, or draw those of like groups in the simulator from a few shared ones. Or return each reading "
    "as one draw from rng, so that --method exact applies.",
)
TOO_MANY_TO_FIT = Kind(
    "The model has {parameters} parameters, and --method synthetic fits at most {most}.", NO_METHOD.cure
)
NOTHING_LEARNT = Kind(
    "No statistic showed any tie to the parameters, so this posterior is only the prior, and may be too wide.",
    "Check that the simulator uses θ, and that summarize keeps what θ changes. If θ acts periodically, narrow its "
    "prior or use --method exact. A faint tie takes more simulations.",
    Fault.DATA,
)
NO_WAY_TO_THE_DATA = Kind(
    "The data lie outside what the model makes, and where the fit ended no statistic depends on the parameters. So "
    "there is no posterior to give.",
    "Check the data's units and order, or give the model more noise or a wider prior.",
)
GAVE_UP = Kind("{method} does not suit this model after all. {cause}")
