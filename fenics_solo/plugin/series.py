"""Controls that are one field at successive times."""

from __future__ import annotations

from collections import defaultdict

from pyadjoint import Block, ReducedFunctional

from .blackbox import BlackBoxFunctional
from .controls import Controls, Field
from .stack import stack
from .tape import TapeView, solves

_FEWEST = 5  # fewer alike controls are more often materials or loads than times


def find_series(functional: ReducedFunctional, controls: Controls, tape: TapeView) -> list[int]:
    """The numbers of the most controls that share a space, in the order of time, if they have one.

    On a tape, each must first act in a solve of its own. Otherwise the order of the list is taken.
    """
    alike = defaultdict(list)
    for i, layout in enumerate(controls.layouts):
        if isinstance(layout, Field) and layout.is_spatial:
            alike[stack.identity(layout.mesh), layout.element, layout.size].append(i)
    members = max(alike.values(), key=len, default=[])
    if len(members) < _FEWEST:
        return []
    blocks = [] if isinstance(functional, BlackBoxFunctional) else tape.dependent_blocks()
    if not any(map(solves, blocks)):
        return members
    reach = {tape.controls[i]: 1 << i for i in members}  # as bits, the controls behind each value
    order: list[int] = []
    seen = 0
    for block in blocks:
        behind = 0
        for variable in block.get_dependencies():
            behind |= reach.get(variable, 0)
        reach |= {variable: behind for variable in block.get_outputs() if variable not in reach}
        if solves(block) and (new := behind & ~seen):
            order += [i for i in members if new >> i & 1]
            seen |= new
            if new.bit_count() > 2:  # a step may use the controls at both its ends
                return []
    return order + [i for i in members if i not in order]


def blocks_by_step(tape: TapeView, series: list[int]) -> list[list[Block]]:
    """For each control of a series, the blocks for which it is the latest that they depend on."""
    steps = {tape.controls[i]: step for step, i in enumerate(series)}
    found: list[list[Block]] = [[] for _ in series]
    for block in tape.dependent_blocks():
        step = max(steps.get(variable, -1) for variable in block.get_dependencies())
        if step >= 0:
            found[step].append(block)
            steps |= {variable: step for variable in block.get_outputs() if variable not in steps}
    return found
