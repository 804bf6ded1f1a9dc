"""Sort the search's variables into parts, each of which has one law of slopes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyadjoint import stop_annotating
from scipy.spatial import KDTree

from ..space.parts import Part
from .controls import Field
from .state.influence import influences
from .tape import TapeView
from .variables import Variables

_FEW_NUMBERS = 8  # of a Constant: up to here each is a quantity of its own, and not a field


def parts_of(variables: Variables, tape: TapeView, series: list[int]) -> list[Part]:
    controls, start = variables.controls, 0
    own: list[list[Part]] = []
    for layout, control, reduction in zip(
        controls.layouts, controls.controls, variables.parts, strict=True
    ):
        count = reduction.lower.size
        if isinstance(layout, Field) and layout.is_spatial and reduction.points is not None:
            gathering = reduction.shares.T.tocsr()
            volumes = gathering @ layout.measures + 1e-300
            with stop_annotating():
                felt = [gathering @ m for m in influences(layout, control, tape, layout.measures)]
            members = [np.flatnonzero(gathering[:, c].getnnz(axis=1)) for c in layout.components]
            own.append([
                Part(start + i, reduction.points[i], volumes[i], measure[i])
                for i in members for measure in felt
            ])  # fmt: skip
        else:
            pieces = np.array_split(np.arange(count), count if 0 < count <= _FEW_NUMBERS else 1)
            own.append([Part.even(start + piece) for piece in pieces])
        start += count
    if len({len(own[i]) for i in series}) != 1:
        return [part for parts in own for part in parts]
    timed = map(_in_time, zip(*(own[i] for i in series), strict=True))
    return [*timed, *(part for i, parts in enumerate(own) if i not in series for part in parts)]


def _in_time(steps: tuple[Part, ...]) -> Part:
    """Time becomes one more axis, on which a step is at least as long as a cell."""
    points = steps[0].points
    spacing = np.median(KDTree(points).query(points, [2])[0]) if len(points) > 1 else 1.0
    length = max(spacing, np.ptp(points, axis=0).max() / len(steps))
    placed = [
        replace(part, points=np.column_stack([part.points, np.full(len(part.points), k * length)]))
        for k, part in enumerate(steps)
    ]
    arrays = (
        np.concatenate([getattr(p, name) for p in placed])
        for name in ("columns", "points", "volumes", "influence")
    )
    columns, points, volumes, influence = arrays
    return Part(columns, points, volumes, influence, timed=True)
