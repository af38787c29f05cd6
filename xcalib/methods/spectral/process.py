"""The spatial skew-t process, X = location + skew |r| + size × scale × Z, and its Gaussian limit.

Each time step has two random effects: size² is inverse gamma, and r is normal with deviation size.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse import csr_array

LEAST_NUGGET = 1e-5  # bounds the weights, and keeps covariances positive definite
LEAST_DOF, MOST_DOF = 2.5, 60.0
_TAIL = 0.002  # beyond these quantiles, sizes are mapped by a constant ratio


class Shape(NamedTuple):
    """The parameters that all cells share."""

    range: float  # km
    smoothness: float
    nugget: float  # the share of the variance of Z that is uncorrelated
    skew: float = 0.0
    dof: float = math.inf

    @property
    def mean_lift(self) -> float:
        """The mean of skew |r|."""
        if not self.skew:
            return 0.0
        ratio = math.exp(math.lgamma((self.dof - 1) / 2) - math.lgamma(self.dof / 2))
        return self.skew * math.sqrt(self.dof / math.pi) * ratio

    @property
    def _mean_square_size(self) -> float:
        return 1 / (1 - 2 / self.dof)

    def sd(self, scale: np.ndarray) -> np.ndarray:
        return np.sqrt((scale**2 + self.skew**2) * self._mean_square_size - self.mean_lift**2)

    def scale(self, sd: np.ndarray) -> np.ndarray:
        """The reverse of `sd`. A cell that varies less than the common lift keeps a little of its own."""
        own = (sd**2 + self.mean_lift**2) / self._mean_square_size - self.skew**2
        return np.sqrt(np.maximum(own, 0.01 * sd**2 / self._mean_square_size))


class Source(NamedTuple):
    """The distribution of the observations, or of the model, in one group of months."""

    mean: np.ndarray  # (month, cell)
    sd: np.ndarray
    shape: Shape


class Prior(NamedTuple):
    """A weak prior on a shape, in free coordinates: three for a Gaussian process and five for a skew-t."""

    extent: float  # of the domain, in km
    unit: float  # a typical standard deviation

    def shape(self, free: np.ndarray) -> Shape:
        nugget = LEAST_NUGGET + (1 - LEAST_NUGGET) * special.expit(free[2])
        shape = Shape(self.extent * math.exp(free[0]), math.exp(free[1]), nugget)
        if len(free) == 3:
            return shape
        dof = LEAST_DOF + (MOST_DOF - LEAST_DOF) * special.expit(free[4])
        return shape._replace(skew=self.unit * free[3], dof=dof)

    def free(self, shape: Shape) -> np.ndarray:
        nugget = special.logit((shape.nugget - LEAST_NUGGET) / (1 - LEAST_NUGGET))
        free = [math.log(shape.range / self.extent), math.log(shape.smoothness), nugget]
        if math.isfinite(shape.dof):
            free += [shape.skew / self.unit, special.logit((shape.dof - LEAST_DOF) / (MOST_DOF - LEAST_DOF))]
        return np.array(free)

    @staticmethod
    def log_density(free: np.ndarray) -> float:
        """The nugget's root is uniform: on a log scale, the prior would pile up where data cannot tell."""
        normal = ((free[0] + 1) / 2) ** 2 + free[1] ** 2 + np.sum((free[3:4] / 2) ** 2)
        nugget = special.log_expit(free[2]) / 2 + special.log_expit(-free[2])
        uniform_dof = special.log_expit(free[4:]) + special.log_expit(-free[4:])
        return float(nugget + uniform_dof.sum() - normal / 2)


class Maps(NamedTuple):
    """All that the likelihood and the effects need of each time step."""

    cells: np.ndarray
    log_determinant: np.ndarray
    squares: np.ndarray  # of the whitened map
    cross: np.ndarray  # of that with a whitened constant
    constant: np.ndarray  # the squares of the whitened constant

    @classmethod
    def of(cls, whitener: csr_array, residuals: np.ndarray, scale: np.ndarray) -> "Maps":
        """From (cell, time) departures from the location. A conditional that touches a gap is left out."""
        white, ones = whitener @ (residuals / scale[:, None]), whitener @ (1 / scale)
        terms = np.stack([np.ones(len(scale)), np.log(whitener.diagonal() / scale), ones**2])
        sums = np.repeat(terms.sum(axis=1, keepdims=True), white.shape[1], axis=1)
        if (gaps := np.isnan(white)).any():
            white[gaps], sums = 0, terms @ ~gaps
        return cls(sums[0], sums[1], np.einsum("ct,ct->t", white, white), ones @ white, sums[2])

    def _lift_given_map(self, shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Before its truncation at 0, r is Student's t with this centre, width and degrees of freedom."""
        precision = 1 + shape.skew**2 * self.constant
        centre, dof = shape.skew * self.cross / precision, shape.dof + self.cells
        return centre, np.sqrt((shape.dof + self.squares - precision * centre**2) / (dof * precision)), dof

    def log_likelihood(self, shape: Shape) -> float:
        """With the effects integrated out."""
        if math.isinf(shape.dof):
            return float(
                np.sum(self.log_determinant - (self.squares + self.cells * math.log(2 * math.pi)) / 2)
            )
        centre, width, dof = self._lift_given_map(shape)
        precision = 1 + shape.skew**2 * self.constant
        student = (
            special.gammaln(dof / 2)
            - math.lgamma(shape.dof / 2)
            - self.cells / 2 * math.log(shape.dof * math.pi)
            - dof / 2 * np.log(width**2 * dof * precision / shape.dof)
        )
        tilt = np.log(2 * special.stdtr(dof, centre / width) + 1e-300)
        return float(np.sum(self.log_determinant - np.log(precision) / 2 + student + tilt))

    def draw_effects(self, shape: Shape, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """|r| and the size of each map from their exact distribution given it, by (2, time) uniforms."""
        centre, width, dof = self._lift_given_map(shape)
        above = np.maximum(uniforms[0] * special.stdtr(dof, centre / width), 1e-100)
        student = np.maximum(-special.stdtrit(dof, above), -centre / width)
        rate = width**2 * (1 + shape.skew**2 * self.constant) * (dof + student**2) / 2
        return centre + width * student, np.sqrt(rate / special.gammaincinv((dof + 1) / 2, uniforms[1]))


def map_effects(lift: np.ndarray, size: np.ndarray, old: Shape, new: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The effects at the same quantiles of another process."""
    level = np.clip(special.gammainc(old.dof / 2, old.dof / 2 / size**2), _TAIL, 1 - _TAIL)
    before, after = (special.gammaincinv(shape.dof / 2, level) / shape.dof for shape in (old, new))
    half_normal, size = lift / size, size * np.sqrt(before / after)
    if old.skew * new.skew < 0:  # a high map stays high
        level = np.clip(special.erfc(half_normal / math.sqrt(2)), 0, 1 - 1e-6)
        half_normal = math.sqrt(2) * special.erfinv(level)
    return half_normal * size, size
