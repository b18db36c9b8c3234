"""Ellipsoids around the sets, and the layers around them that are drawn from: nested shells, then halos."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.inference.mixture import Mixture
from omc_mpi.methods.robust.fallback import HALO_WIDTHS, Fallback
from omc_mpi.numerics.arrays import Array, log_sum, row_dot, row_norm
from omc_mpi.numerics.rows import Rows

SHELLS = 6
REGION_LAYERS = SHELLS + len(HALO_WIDTHS)
# The shells' log volumes over the region's.
INNERMOST = 0.05
OUTERMOST = 3.0
LEAST_OUTER_WIDTH = 4  # Times the region's.


def shell_radii(dim: int) -> Array:
    """Copies of a region. The larger catch what it cuts off."""
    return np.exp(np.geomspace(INNERMOST, max(OUTERMOST, dim * np.log(LEAST_OUTER_WIDTH)), SHELLS) / dim)


def log_ball_volume(dim: int) -> float:
    return dim / 2 * np.log(np.pi) - special.gammaln(dim / 2 + 1)


@dataclass
class Regions(Rows):
    """Ellipsoids {centre + s · axes : |s| ≤ 1}."""

    present: Array  # (u-vectors, starts), or any other shape that the arrays below begin with.
    centre: Array  # (…, D)
    axes: Array  # (…, D, D), with one semi-axis in each row.

    @staticmethod
    def none(count: int, slots: int, dim: int) -> "Regions":
        axes = np.tile(np.eye(dim), (count, slots, 1, 1))
        return Regions(np.zeros((count, slots), bool), np.zeros((count, slots, dim)), axes)

    def log_volume(self) -> Array:
        return np.linalg.slogdet(self.axes)[1] + log_ball_volume(self.centre.shape[-1])

    def radius(self, owner: Array, theta: Array) -> Array:
        """How far each θ is from the centres of its owner's regions, with 1 on their surfaces: `(points, slots)`."""
        inverse = np.linalg.inv(self.axes).swapaxes(-1, -2)
        radius = np.full((len(owner), self.present.shape[1]), np.inf)
        for slot in range(radius.shape[1]):
            held = np.flatnonzero(self.present[owner, slot])
            offset = theta[held] - self.centre[owner[held], slot]
            radius[held, slot] = row_norm(row_dot(inverse[owner[held], slot], offset[:, None]))
        return radius

    def log_densities(self, owner: Array, theta: Array, fallback: Fallback) -> Array:
        """For each θ, the density of each shell and halo, summed over its owner's regions: `(points, layers)`."""
        radius = self.radius(owner, theta)
        radii = shell_radii(theta.shape[1])
        terms = np.full((len(owner), REGION_LAYERS, radius.shape[1]), -np.inf)
        heights = -self.log_volume()[owner, None] - theta.shape[1] * np.log(radii)[:, None]
        terms[:, :SHELLS] = np.where(radius[:, None] <= radii[:, None], heights, -np.inf)
        point, slot = np.nonzero(self.present[owner])
        for layer, halo in enumerate(fallback.halos, start=SHELLS):
            terms[point, layer, slot] = halo.log_density(theta[point] - self.centre[owner[point], slot])
        return log_sum(terms)

    def draw(self, layer: Array, uniform: Array, fallback: Fallback) -> Array:
        """A point from the given layer of each region of a flat list. `uniform` has one column more than θ."""
        normal = special.ndtri(uniform[:, :-1])
        halo = layer >= SHELLS
        dim = self.centre.shape[-1]
        length = shell_radii(dim).take(layer, mode="clip") * uniform[:, -1] ** (1 / dim) / row_norm(normal)
        offset = row_dot(self.axes.swapaxes(-1, -2), (normal * length[:, None])[:, None])
        offset[halo] = Mixture(fallback.halos).draw(layer[halo] - SHELLS, uniform[halo, :-1], uniform[halo, -1])
        return self.centre + offset
