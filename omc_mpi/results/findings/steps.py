"""The steps that a run puts into a cure, from its own figures."""

from omc_mpi.results.findings.wording import Kind

REPEAT_WITH = Kind("repeat the command with {options}")
START_WITH = Kind("start afresh with {options} --overwrite")
GO_ON = Kind("The run has not finished: repeat the command to go on.")
FIT_CAN_TAKE_NO_MORE = Kind(
    "A fit of this model takes at most {most} simulations, so narrow the prior, or give fewer and better statistics."
)
TOO_LARGE_TO_TURN = Kind(
    "The model is too large for synthetic, which would otherwise apply: fix some of its parameters, or summarise the "
    "data in fewer statistics."
)
MAY_ONLY_BE_SHORT = Kind("But so short a run may just not have found the fit: if the data are right, raise --budget.")
OTHER_SIGNS = Kind("Other signs of this: {signs}")
