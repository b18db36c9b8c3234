"""`auto`."""

from omc_mpi.results.findings.wording import Kind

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
GAVE_UP = Kind("{method} does not suit this model after all. {cause}")
