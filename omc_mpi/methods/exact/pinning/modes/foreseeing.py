"""Likelihoods that are asked for together, ahead of the steps that need them, so that idle ranks can help."""

from omc_mpi.methods.exact.pinning.modes.scoring import Misfits, MisfitsAt
from omc_mpi.numerics.arrays import Array


def foreseeing(evaluate: MisfitsAt, foreseen: Array) -> MisfitsAt:
    """The same function, which has made the simulations for these points and does not make them again."""
    answers = evaluate(foreseen)
    row_of = {point.tobytes(): row for row, point in enumerate(foreseen)}

    def recalled(points: Array) -> Misfits:
        rows = [row_of.get(point.tobytes()) for point in points]
        return evaluate(points) if None in rows else answers[rows]

    return recalled
