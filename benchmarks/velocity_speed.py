"""Effective samples per second of CPU against the paper's sampler, and cost against sites and years.

The peer is the paper's scheme with its errata mended: β, W₂, φ, σ², W₁ and φ in turn, from residuals of all
the data. It is vectorised, starts at the true values, tunes its steps, and its warm-up is not timed.
Ours is timed whole: reduction, comparison of orders, warm-up and diagnostics.
Usage: python benchmarks/velocity_speed.py [--iterations N]
"""

import argparse
import time

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits
from velocity_simulation import (
    BETA,
    KNOT_PLACES,
    KNOTS,
    PHI_LEVEL,
    PHI_SLOPE,
    VARIANCE,
    Simulation,
    matern,
    simulate,
)

import xcalib
from xcalib.numerics.chains import effective_size

NAMES = ("intercept", "east", "north", "trend", "sigma", "phi_level", "phi_slope", "tau_level", "tau_slope")


class PlainSampler:
    """Process 0 is the level, which multiplies 1, and process 1 the slope, which multiplies time."""

    def __init__(self, simulation: Simulation) -> None:
        self.y, self.rng = simulation.data.values, np.random.default_rng(0)
        times = np.arange(len(self.y)) - (len(self.y) - 1) / 2
        self.factors = np.stack([np.ones_like(times), times])
        self.plane = np.column_stack([np.ones(self.y.shape[1]), simulation.places])
        self.across, self.among = cdist(simulation.places, KNOTS), cdist(KNOTS, KNOTS)
        self.beta, self.variance = BETA.copy(), VARIANCE
        self.phi, self.tau2, self.steps = np.array([PHI_LEVEL, PHI_SLOPE]), np.ones(2), np.full(2, 0.01)
        self.bases = [self.basis(phi) for phi in self.phi]
        self.w = np.zeros((2, len(KNOTS)))
        for k in (0, 1):
            self.draw_process(k)

    def basis(self, phi: float) -> tuple[np.ndarray, np.ndarray]:
        inverse = np.linalg.inv(matern(self.among, phi))
        return matern(self.across, phi) @ inverse, inverse

    def residuals(self, without: int | None = None) -> np.ndarray:
        fields = np.stack([self.plane @ self.beta[:3], np.full(len(self.plane), self.beta[3])])
        for k in {0, 1} - {without}:
            fields[k] += self.bases[k][0] @ self.w[k]
        return self.y - self.factors.T @ fields

    def normal(self, precision: np.ndarray, shift: np.ndarray) -> np.ndarray:
        root = np.linalg.cholesky(precision)
        noise = solve_triangular(root.T, self.rng.standard_normal(len(shift)), check_finite=False)
        return cho_solve((root, True), shift, check_finite=False) + noise

    def draw_beta(self) -> None:
        self.beta = np.zeros(4)
        level, slope = self.factors @ self.residuals()
        gram = np.diag([0, 0, 0, len(self.plane) * self.factors[1] @ self.factors[1]])
        gram[:3, :3] = len(self.y) * self.plane.T @ self.plane
        shift = np.append(level @ self.plane, slope.sum())
        self.beta = self.normal(gram / self.variance + 1e-4 * np.eye(4), shift / self.variance)

    def draw_process(self, k: int, tuning: float = 0.0) -> None:
        (basis, inverse), weight = self.bases[k], self.factors[k] @ self.factors[k]
        sums = self.factors[k] @ self.residuals(without=k)
        precision = inverse / self.tau2[k] + weight * basis.T @ basis / self.variance
        w = self.w[k] = self.normal(precision, sums @ basis / self.variance)
        self.tau2[k] = (1 + w @ inverse @ w / 2) / self.rng.gamma(2 + len(w) / 2)

        def density(basis: np.ndarray, inverse: np.ndarray) -> float:
            field = basis @ w
            prior = np.linalg.slogdet(inverse)[1] - w @ inverse @ w / self.tau2[k]
            return field @ (sums - weight * field / 2) / self.variance + prior / 2

        phi = self.phi[k] * np.exp(self.steps[k] * self.rng.standard_normal())
        other = self.basis(phi)
        is_accepted = density(*other) - density(basis, inverse) > -self.rng.exponential()
        if is_accepted:
            self.phi[k], self.bases[k] = phi, other
        self.steps[k] *= np.exp(tuning * (is_accepted - 0.44))

    def iterate(self, tuning: float = 0.0) -> list[float]:
        self.draw_beta()
        self.draw_process(1, tuning)
        residuals = self.residuals().ravel()
        self.variance = (2 + residuals @ residuals / 2) / self.rng.gamma(2 + residuals.size / 2)
        self.draw_process(0, tuning)
        return [*self.beta, self.variance, *self.phi, *self.tau2]


def plain_rates(simulation: Simulation, iterations: int) -> np.ndarray:
    sampler = PlainSampler(simulation)
    for _ in range(500):
        sampler.iterate(tuning=0.1)
    start = time.process_time()
    draws = np.array([sampler.iterate() for _ in range(iterations)])
    return effective_size(draws[None]) / (time.process_time() - start)


def timed_fit(simulation: Simulation, **options):
    start = time.process_time()
    fit = xcalib.Velocity(knots=KNOT_PLACES, max_sites=50_000, **options).fit(simulation.data)
    return fit, time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=20_000, help="of the paper's sampler")
    iterations, simulation = parser.parse_args().iterations, simulate(0)
    timed_fit(simulate(0, sites=50), chains=2)  # imports
    fit, seconds = timed_fit(simulation, errors="independent")
    ours = fit.summary.effective_size.sel(variable="v", parameter=list(NAMES)).values / seconds
    plain = plain_rates(simulation, iterations)
    print(f"{'ESS a second':14}{'ours':>8}{'paper':>9}{'ratio':>9}")
    for name, a, b in (*zip(NAMES, ours, plain, strict=True), ("slowest", ours.min(), plain.min())):
        print(f"{name:14}{a:8.1f}{b:9.2f}{a / b:9.1f}")
    for sites, years in ((750, 60), (1500, 60), (3000, 60), (6000, 60), (12000, 60), (1500, 600)):
        seconds = timed_fit(simulate(0, sites, years), chains=2, warmup=30, draws=150)[1]
        print(f"{sites:6} sites, {years:3} years: {seconds:5.1f} s, {1000 * seconds / sites:.2f} ms a site")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
