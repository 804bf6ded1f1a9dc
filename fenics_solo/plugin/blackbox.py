"""A reduced functional with no tape."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

from pyadjoint import AdjFloat, Control, ReducedFunctional, Tape, stop_annotating
from pyadjoint.enlisting import Enlist

from ..errors import ProblemError
from ..types import Value
from .controls import Design, flatten
from .stack import stack, ufl
from .state.functionals import Functional


class BlackBoxFunctional(ReducedFunctional):
    """Calls `forward(values)` afresh for each design.

    A tape replays the steps that it recorded, so it is silently wrong for a model whose steps
    depend on the design: events, adaptive steps, remeshing, thresholds, outside codes.

    Parameters
    ----------
    forward
        Gets one object, or a list if `controls` is one, and returns a number.
    controls
        A `Control`, or just the `Function` or `Constant` to start from, or a list of them.
    objective
        A UFL form in the controls and in the Functions that the solver's `state` names. It is
        assembled after each call of `forward`, which then need return nothing, and the twin uses it
        as it is.
    **keywords
        `scale`, `eval_cb_pre` and `eval_cb_post`, as for a `ReducedFunctional`.

    Returns
    -------
    pyadjoint.ReducedFunctional
        One that can be evaluated, but not differentiated.

    Raises
    ------
    ProblemError
        If `forward` or a control is of the wrong kind, or a derivative is asked for.

    Examples
    --------
    >>> gap = BlackBoxFunctional(lambda c: abs(float(c) - 0.3), Control(Constant(0.9)))
    >>> best = SOLOSolver(gap, {"max_evaluations": 30, "seed": 0}, bounds=(0, 1)).solve()
    >>> round(float(best), 1)
    0.3
    """

    def __init__(
        self,
        forward: Callable[[Design], Value],
        controls: Any,
        objective: Any = None,
        **keywords: object,
    ) -> None:
        if not callable(forward):
            raise ProblemError(f"forward must be a function, not {forward!r}.")
        if objective is not None and (not isinstance(objective, ufl.Form) or objective.arguments()):
            raise ProblemError(
                f"objective must be a UFL form with no test function, not {objective!r}."
            )
        given = Enlist(controls)
        controls = given.delist([_as_control(control) for control in given])
        super().__init__(AdjFloat(0.0), controls, tape=Tape(), **keywords)
        self.forward, self.objective = forward, objective
        originals = (thing.control if isinstance(thing, Control) else thing for thing in given)
        self.originals = {f: k for k, f in enumerate(originals) if isinstance(f, ufl.Coefficient)}
        self._assemble = None if objective is None else Functional(objective, self.originals)

    def __call__(self, values: Design) -> Any:
        listed = Enlist(values)
        if len(listed) != len(self.controls):
            raise ProblemError(f"Got {len(listed)} values for {len(self.controls)} controls.")
        design = self.controls.delist(listed)
        with stop_annotating():
            self.eval_cb_pre(design)
            for control, value in zip(self.controls, listed, strict=True):
                control.update(value)
            result: Any = self.forward(design)
            if self._assemble is not None:
                result = self._assemble({f: listed[k] for f, k in self.originals.items()})
            if self.scale != 1:
                result = self.scale * result
            self.eval_cb_post(result, design)
        return result

    def derivative(self, *_: object, **__: object) -> NoReturn:
        raise ProblemError("A BlackBoxFunctional has no derivative: use SOLOSolver.")

    hessian = derivative


def _as_control(thing: Any) -> Control:
    """A script without a tape has plain objects, for which a copy stands in."""
    if isinstance(thing, Control):
        return thing
    if hasattr(thing, "block_variable"):
        return Control(thing)
    if stack.is_function(thing):
        return Control(stack.function_in(stack.space_of(thing), flatten(thing)))
    if stack.is_constant(thing):
        return Control(stack.constant_like(thing, flatten(thing)))
    raise ProblemError("controls must be a Control, a Function or a Constant, or a list of them.")
