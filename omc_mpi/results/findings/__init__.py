"""The catalogue of all that a method or a check can find. The maths gives the facts; the words stand here, once."""

# ruff: noqa: F403
from omc_mpi.results.findings.choosing import *
from omc_mpi.results.findings.exact import *
from omc_mpi.results.findings.optimising import *
from omc_mpi.results.findings.runs import *
from omc_mpi.results.findings.samplers import *
from omc_mpi.results.findings.series import *
from omc_mpi.results.findings.synthetic import *
from omc_mpi.results.findings.wording import Finding as Finding
