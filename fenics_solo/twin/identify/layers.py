"""Layers along the sides of the domain in which the coefficients vary, as where they absorb
waves."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...types import Array
from .. import constants as c
from ..library import laws
from ..library.catalogue import Group
from ..library.terms import Use
from .equation import Equation
from .regions import cells_that_fit
from .selection import Search

_ACROSS = laws.CONSTANT, laws.LINEAR, laws.CUBIC, laws.QUINTIC, laws.SPLINE


def core_of(search: Search) -> Search | None:
    """Keep the rows in the middle half of each axis, if there are enough."""
    places = search.library.field.space.places
    offsets = np.abs(places - (places.min(axis=0) + places.max(axis=0)) / 2)
    middle = np.all(offsets <= np.ptp(places, axis=0) / 4, axis=1)
    return (
        search.within(middle)
        if middle.mean() * min(middle.size, c.INNER_ROWS) > c.NEIGHBOURHOOD
        else None
    )


def with_layers(search: Search, core: Equation, jets: Sequence[Group]) -> Equation | None:
    """Extend the equation of the `core`, as `jets`, by profiles outside the box in which it holds.

    Each layer, and each corner where layers meet, is a region.
    """
    centres = search.library.layout.cells.positions.mean(axis=1)
    inner = centres[:, cells_that_fit(search.everywhere(core.scheme), core)]
    if not inner.size:
        return None
    beyond = (centres < inner.min(axis=1, keepdims=True)) | (
        centres > inner.max(axis=1, keepdims=True)
    )
    kinds, first = 2 ** np.arange(len(centres)) @ beyond, core.regions.max()
    regions: Array = np.where(kinds, first + kinds, core.regions).astype(np.int8)
    groups = [
        group
        for kind in np.unique(kinds[kinds > 0]).tolist()
        for group in _profiles(
            search, [d for d in range(len(centres)) if kind >> d & 1], int(first + kind)
        )
    ]
    return (
        search.fit(replace(core, regions=regions, split=True), [*jets, *groups]) if groups else None
    )


def _profiles(search: Search, across: Sequence[int], region: int) -> Iterator[Group]:
    """Vary the jets that a stretch of those axes changes: pairs of values, or of like derivatives.

    The diffusion along a layer gets no constant, and `fit` holds the field's own. Otherwise the
    whole equation could fade away there.
    """
    library, u = search.library, search.library.field
    parts = _ACROSS if len(across) == 1 else _ACROSS[: 6 - len(across)]
    for number in search.terms(Use.JET):
        term = library.terms[number]
        test, *trial = term.products[0][1]
        if (
            term.is_linear
            and test.direction == trial[0].direction
            and trial[0].field.kind is u.kind
        ):
            for chosen in itertools.product(parts, repeat=len(across)):
                shape = tuple(
                    (library.axes[d], part) for d, part in zip(across, chosen, strict=True) if part
                )
                if shape or not test.direction or [test.direction - 1] == across:
                    yield Group(number, shape, region)
