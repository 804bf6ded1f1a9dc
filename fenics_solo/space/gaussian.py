"""Gaussian interpolation of a few values, and a threshold that fixes a field's volume."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix, hstack, vstack
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..errors import ProblemError
from ..types import Array

_REACH = 5.0  # in widths: a Gaussian is below 2e-11 beyond it
_MOST_CENTRES = 5000  # their system is dense
_CHUNK = 20_000
_MOST_STORED = 40_000_000


def gaussian_interpolation(centres: Array, width: float, points: Array) -> LinearOperator:
    """The map from values at `centres` to the field at `points`.

    The field is a sum of Gaussians `exp(-(r / width)**2)` plus a linear function, and passes
    through the given values. Only Gaussians within reach of a point are stored, and past a few
    hundred megabytes they are recomputed on each use.

    Parameters
    ----------
    centres, points
        One row of coordinates each.
    width
        Of the Gaussians. About the spacing of the centres suits.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        Multiply it with the values.

    Raises
    ------
    ProblemError
        If the arguments do not fit one another.

    Examples
    --------
    >>> centres, points = np.array([[0.0], [1.0]]), np.array([[0.25]])
    >>> (gaussian_interpolation(centres, 1.0, points) @ [0, 4]).round(6)
    array([1.])
    """
    if len(centres) > _MOST_CENTRES:
        raise ProblemError(
            f"{len(centres)} Gaussians are too many to interpolate: the limit is {_MOST_CENTRES}."
        )
    middle, count = centres.mean(axis=0), len(centres)
    centres, points = (centres - middle) / width, (points - middle) / width
    linear = np.column_stack([np.ones(count), centres])
    gram = np.exp(-cdist(centres, centres, "sqeuclidean"))
    if np.linalg.cond(gram) > 1e9:
        raise ProblemError("The Gaussians overlap too much to interpolate: lower their width.")
    system = np.block([[gram, linear], [linear.T, np.zeros((linear.shape[1],) * 2)]])
    weights = np.linalg.pinv(system, rcond=1e-13, hermitian=True)[:, :count]

    def functions(chunk: Array) -> csr_matrix:
        squared = cdist(chunk, centres, "sqeuclidean")
        near = np.exp(-squared, where=squared < _REACH**2, out=np.zeros_like(squared))
        return hstack([csr_matrix(near), np.ones((len(chunk), 1)), chunk], format="csr")

    chunks = [points[i : i + _CHUNK] for i in range(0, len(points), _CHUNK)]
    if KDTree(centres).query_ball_point(points, _REACH, return_length=True).sum() <= _MOST_STORED:
        values = aslinearoperator(vstack([functions(chunk) for chunk in chunks], format="csr"))
    else:
        values = LinearOperator(
            (len(points), len(weights)),
            matvec=lambda w: np.concatenate([functions(chunk) @ w for chunk in chunks]),
            rmatvec=lambda g: sum(
                functions(chunk).T @ g[i * _CHUNK : (i + 1) * _CHUNK]
                for i, chunk in enumerate(chunks)
            ),
            dtype=float,
        )
    return values @ aslinearoperator(weights)


def volume_threshold(field: Array, volumes: Array, fraction: float) -> Array:
    """Find the highest entries of a field that fill a share of the volume.

    Parameters
    ----------
    field
        The value of each entry.
    volumes
        The volume of each entry.
    fraction
        The most that may be filled, from 0 to 1.

    Returns
    -------
    numpy.ndarray
        True for the entries that are filled.

    Raises
    ------
    ProblemError
        If the arguments do not fit one another.

    Examples
    --------
    >>> volume_threshold(np.array([3, 1, 2]), np.ones(3), 0.7)
    array([ True, False,  True])
    """
    if np.shape(field) != np.shape(volumes):
        raise ProblemError(
            f"field has the shape {np.shape(field)}, and volumes {np.shape(volumes)}."
        )
    order = np.argsort(-field.round(9), kind="stable")  # ties go by position, not by rounding
    mask = np.zeros(field.size, dtype=bool)
    mask[order] = np.cumsum(volumes[order]) <= fraction * volumes.sum() * (1 + 1e-12)
    return mask
