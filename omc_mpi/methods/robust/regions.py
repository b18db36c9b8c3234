"""Ellipsoids around the sets, and the layers around them that are drawn from: nested shells, then halos."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.methods.robust.fallback import HALO_WIDTHS, Fallback
from omc_mpi.numerics.arrays import Array, Fields, row_dot, row_norm

SHELLS = 6
LAYERS = SHELLS + len(HALO_WIDTHS)


def shell_radii(dim: int) -> Array:
    """Copies of a region, from barely larger to four times as wide or more. The larger catch what it cuts off."""
    return np.exp(np.geomspace(0.05, max(3.0, dim * np.log(4)), SHELLS) / dim)


def log_ball_volume(dim: int) -> float:
    return dim / 2 * np.log(np.pi) - special.gammaln(dim / 2 + 1)


@dataclass(frozen=True)
class Regions:
    """Ellipsoids {centre + s · axes : |s| ≤ 1}. The leading dimensions are shared, usually (u-vectors, starts)."""

    present: Array
    centre: Array
    axes: Array
    """One semi-axis in each row."""

    @staticmethod
    def none(count: int, slots: int, dim: int) -> "Regions":
        axes = np.tile(np.eye(dim), (count, slots, 1, 1))
        return Regions(np.zeros((count, slots), bool), np.zeros((count, slots, dim)), axes)

    @staticmethod
    def from_fields(fields: Fields) -> "Regions":
        return Regions(fields["present"], fields["centre"], fields["axes"])

    def __getitem__(self, index: Array | slice | tuple) -> "Regions":
        return Regions(self.present[index], self.centre[index], self.axes[index])

    def put(self, rows: Array, slot: int, centre: Array, axes: Array) -> None:
        self.present[rows, slot], self.centre[rows, slot], self.axes[rows, slot] = True, centre, axes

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

    def densities(self, owner: Array, theta: Array, fallback: Fallback) -> Array:
        """For each θ, the density of each shell and halo, summed over its owner's regions: `(points, LAYERS)`."""
        dim = theta.shape[1]
        radius, density = self.radius(owner, theta), np.exp(-self.log_volume())[owner]
        shells = [row_dot(density, radius <= size) / size**dim for size in shell_radii(dim)]
        halos = np.zeros((len(owner), LAYERS - SHELLS))
        for slot in range(radius.shape[1]):
            held = np.flatnonzero(self.present[owner, slot])
            halos[held] += fallback.halo_densities(theta[held] - self.centre[owner[held], slot])
        return np.column_stack([*shells, halos])

    def draw(self, layer: Array, uniform: Array, fallback: Fallback) -> Array:
        """A point from the given layer of each region of a flat list. `uniform` has one column more than θ."""
        normal, halo = special.ndtri(uniform[:, :-1]), layer >= SHELLS
        dim = normal.shape[1]
        length = shell_radii(dim).take(layer, mode="clip") * uniform[:, -1] ** (1 / dim) / row_norm(normal)
        offset = row_dot(self.axes.swapaxes(-1, -2), (normal * length[:, None])[:, None])
        offset[halo] = fallback.draw_halo(layer[halo] - SHELLS, uniform[halo])
        return self.centre + offset
