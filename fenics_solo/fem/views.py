"""The user's arrays as views of a solution: each entry's place in it, or -1 for a padding zero.

The view of a complex array is complex too, and holds the places of both parts.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from ..types import Array


def read(view: Array, solution: Array) -> Array:
    if np.iscomplexobj(view):
        return read(view.real.astype(int), solution) + 1j * read(view.imag.astype(int), solution)
    return np.where(view < 0, 0.0, solution[view])


def entries(view: Array, values: Array) -> Iterator[tuple[Array, Array]]:
    """Pair the places in a solution with the real numbers that belong there."""
    for part in (np.real, np.imag) if np.iscomplexobj(view) else (np.real,):
        places = part(view).astype(int)
        yield places[places >= 0], part(values)[places >= 0]


def mapped(view: Array, places: Array) -> Array:
    """Compose a view with the `places` of the array that it looks at."""
    if np.iscomplexobj(view):
        return mapped(view.real.astype(int), places) + 1j * mapped(view.imag.astype(int), places)
    return np.where(view < 0, -1, places[view])


def named(views: Mapping[str, Array], solution: Array) -> dict[str, Array]:
    return {name: read(view, solution) for name, view in views.items()}
