"""Linear constraints among a field's entries, C u = constant, and the motions that they leave."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular
from scipy.sparse.csgraph import connected_components

from ..errors import ProblemError
from ..types import Array
from .layout import Field, Layout

_REDUNDANT = 1e-5  # of the largest pivot: a row below it repeats others, but for printed digits
_NEGLIGIBLE = 1e-10


def read_ties(given: Mapping[str, Any] | None) -> dict[str, sparse.csr_matrix]:
    try:
        ties = {name: sparse.csr_matrix(rows, dtype=float) for name, rows in (given or {}).items()}
    except (TypeError, ValueError, AttributeError):
        raise ProblemError("ties must be a dict with a matrix for each field's name.") from None
    if not all(np.isfinite(rows.data).all() for rows in ties.values()):
        raise ProblemError("The matrices in ties must be finite.")
    return ties


def require_fitting(ties: Mapping[str, sparse.csr_matrix], fields: Mapping[str, Array]) -> None:
    for name, rows in ties.items():
        if name not in fields or fields[name].size != rows.shape[1]:
            sizes = {name: values.size for name, values in fields.items()}
            raise ProblemError(
                f"ties has {rows.shape[1]} columns for {name}, and needs one for each entry of a "
                f"field. Those have {sizes}."
            )


def ties_on(
    field: Field, layout: Layout, ties: Mapping[str, sparse.csr_matrix]
) -> sparse.csr_matrix | None:
    """Restate the user's rows in the entries of a `field`, if they act on it."""
    found, size = [], field.where.stop - field.start
    for name, rows in ties.items():
        places = np.real(layout.views.get(name, np.empty(0))).astype(int).ravel() - field.start
        if (own := np.flatnonzero((places >= 0) & (places < size))).size:
            found.append(rows[:, own] @ sparse.identity(size, format="csr")[places[own]])
    return sparse.vstack(found, "csr") if found else None


def groups(ties: sparse.csr_matrix) -> Iterator[tuple[Array, Array]]:
    """Yield the rows and the entries of each set of constraints that share no entry with others."""
    pattern = (ties != 0).astype(float)
    count = ties.shape[0]
    labels = connected_components(sparse.bmat([[None, pattern], [pattern.T, None]]))[1]
    order = np.argsort(labels, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if members[0] < count <= members[-1]:
            yield members[members < count], members[members >= count] - count


def allowed(rows: Array) -> Array:
    """Return a basis Z with rows @ Z = 0, in which some entries follow the others."""
    scaled = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    triangle, order = qr(scaled, mode="r", pivoting=True)
    pivots = np.abs(np.diagonal(triangle))
    rank = int(np.sum(pivots > _REDUNDANT * pivots[0]))
    following = -solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    basis = np.vstack([following * (np.abs(following) > _NEGLIGIBLE), np.eye(order.size - rank)])
    return basis[np.argsort(order)]


def motions(ties: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return such a basis for all entries, tied or not."""
    tied = list(groups(ties))
    entries = np.concatenate([np.empty(0, dtype=int), *(own for _, own in tied)])
    loose = np.setdiff1d(np.arange(ties.shape[1]), entries)
    blocks = [sparse.csr_matrix(allowed(ties[rows][:, own].toarray())) for rows, own in tied]
    basis = sparse.block_diag([*blocks, sparse.identity(loose.size)], "csr")
    return basis[np.argsort(np.r_[entries, loose])]
