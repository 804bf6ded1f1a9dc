"""Smooth stand-ins for a maximum."""

from __future__ import annotations

import numpy as np

from ...types import Array


def rounded_peak(heights: Array, sharpness: float) -> tuple[float, Array]:
    """Return the p-norm of the positive `heights` for p = `sharpness`, and its derivative by
    each."""
    top = max(float(heights.max()), 1e-300)
    if sharpness == np.inf:
        return top, 1.0 * (np.arange(heights.size) == heights.argmax())
    powers = (heights.clip(0) / top) ** (sharpness - 1)
    total = max(float(powers @ heights) / top, 1e-300)
    return top * total ** (1 / sharpness), powers * total ** (1 / sharpness - 1)


def soft_maximum(heights: Array, width: float) -> tuple[float, Array]:
    """width log Σ exp(h / width) (Kreisselmeier and Steinhauser 1979), and its derivatives."""
    shares = np.exp((heights - (top := heights.max())) / width)
    return top + width * np.log(shares.sum()), shares / shares.sum()
