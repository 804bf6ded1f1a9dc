"""Small NumPy models of other kinds than the paper's. Each takes well under a millisecond."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solveh_banded

Array = NDArray[np.float64]

# The classic ten-bar truss, with its catalogue of 42 sections (inches, kips).
SECTIONS = (
    1.62, 1.80, 1.99, 2.13, 2.38, 2.62, 2.63, 2.88, 2.93, 3.09, 3.13, 3.38, 3.47, 3.55,
    3.63, 3.84, 3.87, 3.88, 4.18, 4.22, 4.49, 4.59, 4.80, 4.97, 5.12, 5.74, 7.22, 7.97,
    11.5, 13.5, 13.9, 14.2, 15.5, 16.0, 16.9, 18.8, 19.9, 22.0, 22.9, 26.5, 30.0, 33.5,
)  # fmt: skip
_JOINTS = 360.0 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
_BARS = np.array([(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)])
_SPANS = _JOINTS[_BARS[:, 1]] - _JOINTS[_BARS[:, 0]]
_LENGTHS = np.linalg.norm(_SPANS, axis=1)


def ten_bar_weight(areas: Array) -> float:
    return float(0.1 * areas @ _LENGTHS)


def ten_bar_limits(areas: Array) -> Array:
    """Stresses and displacements over their limits: each must be at most 1."""
    strain = np.zeros((10, 6, 2))
    strain[np.arange(10), _BARS[:, 1]] = _SPANS / _LENGTHS[:, None] ** 2
    strain[np.arange(10), _BARS[:, 0]] = -_SPANS / _LENGTHS[:, None] ** 2
    free = strain[:, :4].reshape(10, 8)
    stiffness = free.T * (1e4 * areas * _LENGTHS) @ free
    displacement = np.linalg.solve(stiffness, [0, 0, 0, -100, 0, 0, 0, -100.0])
    return np.abs(np.concatenate([1e4 * free @ displacement / 25, displacement / 2]))


SEGMENTS = 12
_MOMENTS = np.linspace(1, 1 / SEGMENTS, SEGMENTS)


def beam_volume(sizes: Array) -> float:
    """A stepped cantilever: the segments' widths, then their heights."""
    return float(sizes[:SEGMENTS] @ sizes[SEGMENTS:] / SEGMENTS)


def beam_limits(sizes: Array) -> Array:
    """Bending stresses, slenderness and tip deflection over their limits."""
    width, height = sizes[:SEGMENTS], sizes[SEGMENTS:]
    stress = 6 * 50_000 * 500 * _MOMENTS / (width * height**2)
    lever = _MOMENTS**3 - (_MOMENTS - 1 / SEGMENTS) ** 3
    deflection = 50_000 * 500**3 / (3 * 2e7) * np.sum(lever * 12 / (width * height**3))
    return np.concatenate([stress / 14_000, height / width / 20, [deflection / 2.7]])


def plate_temperatures(material: Array, contrast: float = 100.0) -> Array:
    """A uniformly heated square of cells, cooled through the middle third of one edge."""
    n = round(material.size**0.5)
    k = (1 + (contrast - 1) * material**3).reshape(n, n)
    east, south = np.zeros((n, n)), np.zeros((n, n))
    east[:, :-1] = 2 / (1 / k[:, :-1] + 1 / k[:, 1:])
    south[:-1] = 2 / (1 / k[:-1] + 1 / k[1:])
    diagonal = east + south + np.roll(east, 1, axis=1) + np.roll(south, 1, axis=0)
    diagonal[0, n // 3 : n - n // 3] += 2 * k[0, n // 3 : n - n // 3]
    bands = np.zeros((n + 1, n * n))
    bands[0], bands[1], bands[n] = diagonal.ravel(), -east.ravel(), -south.ravel()
    return solveh_banded(bands, np.full(n * n, 1 / n**2), lower=True)


def mean_temperature(material: Array) -> float:
    return float(plate_temperatures(material).mean())


def peak_temperature(material: Array) -> float:
    return float(plate_temperatures(material).max())


def _skewed(x: Array, seed: int) -> Array:
    """Shift and rotate, so that neither the middle of the box nor its axes are special."""
    rng = np.random.default_rng(seed)
    rotation, _ = np.linalg.qr(rng.standard_normal((x.size, x.size)))
    return rotation @ (x - rng.uniform(-2.5, 2.5, x.size))


def ackley(x: Array) -> float:
    z = 3 * _skewed(x, 1)
    bowl, ripple = np.sqrt(np.mean(z**2)), np.mean(np.cos(2 * np.pi * z))
    return float(20 + np.e - 20 * np.exp(-0.2 * bowl) - np.exp(ripple))


def chain_response(stiffness: Array) -> float:
    """Mean log amplitude at the end of a lightly damped chain of masses, over a band."""
    n = stiffness.size
    difference = np.eye(n) - np.eye(n, k=-1)
    matrix = difference.T * stiffness @ difference * (1 + 0.02j)
    frequencies = np.linspace(0.6, 1.0, 9)[:, None, None]
    response = np.linalg.inv(matrix - frequencies**2 * np.eye(n))[:, 0, -1] * stiffness[0]
    return float(np.log10(np.mean(np.abs(response))))


def fragile_bowl(x: Array) -> float:
    """An ill-conditioned bowl. It fails beyond a wall close to its minimum, and in stripes."""
    z = _skewed(x, 2)
    if z[0] + z[1] > 0.3 or np.sin(3 * z[2] + z[3]) > 0.8:
        raise RuntimeError("the solver diverged")
    return float(np.logspace(0, 2, x.size) @ z**2)
