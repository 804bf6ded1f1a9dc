"""A reduced functional with no tape."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

from pyadjoint import AdjFloat, Control, ReducedFunctional, Tape, stop_annotating
from pyadjoint.enlisting import Enlist

from ..errors import ProblemError


class BlackBoxFunctional(ReducedFunctional):
    """Calls `forward(values)` afresh for each design.

    A tape replays the steps that it recorded, so it is silently wrong for a model whose steps
    depend on the design: events, adaptive steps, remeshing, thresholds, outside codes.
    `forward` gets one object, or a list if `controls` is one, and returns a number.
    """

    def __init__(self, forward: Callable[[Any], Any], controls: Any, **keywords: Any) -> None:
        if not callable(forward):
            raise ProblemError(f"forward must be a function, not {forward!r}.")
        if not all(isinstance(control, Control) for control in Enlist(controls)):
            raise ProblemError("controls must be a Control or a list of them.")
        super().__init__(AdjFloat(0.0), controls, tape=Tape(), **keywords)
        self.forward = forward

    def __call__(self, values: Any) -> Any:
        values = Enlist(values)
        if len(values) != len(self.controls):
            raise ProblemError(f"Got {len(values)} values for {len(self.controls)} controls.")
        design = self.controls.delist(values)
        with stop_annotating():
            self.eval_cb_pre(design)
            for control, value in zip(self.controls, values, strict=True):
                control.update(value)
            result = self.forward(design)
            if self.scale != 1:
                result = self.scale * result
            self.eval_cb_post(result, design)
        return result

    def derivative(self, *_: Any, **__: Any) -> NoReturn:
        raise ProblemError("A BlackBoxFunctional has no derivative: use SOLOSolver.")

    hessian = derivative
