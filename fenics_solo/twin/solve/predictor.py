"""Predict the fields and the outputs at any design, anchored at a real solve."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ...fem.integrals import Samples
from ...fem.layout import Field, Layout
from ...types import Array
from .. import constants as c
from ..records import Record
from .forward import Model


class Output(Protocol):
    """The objective or a constraint, up to a constant."""

    def fields(self, layout: Layout) -> set[Field]: ...

    def evaluate(self, samples: Samples, design: Array, derive: bool) -> tuple[float, Array, Array]:
        """Return its value and, if it is to `derive`, its derivatives by the solution and
        design."""


class Steered(NamedTuple):
    """A limit on a peak holds for the `true` one, and only its gradient is a `rounded` one's (Le,
    Norato, Bruns, Ha and Tortorelli 2010)."""

    true: Output
    rounded: Output

    def fields(self, layout: Layout) -> set[Field]:
        return self.true.fields(layout)

    def evaluate(self, samples: Samples, design: Array, derive: bool) -> tuple[float, Array, Array]:
        value = self.true.evaluate(samples, design, False)[0]
        return value, *self.rounded.evaluate(samples, design, derive)[1:]


class Predictor:
    """It is exact at the solve `anchor`, whose loads are those that the model `loaded` needs.

    That is `model` before its laws were softened. It solves for what the `outputs` read, and for
    the fields `also`. `solution` is the one that it found last. A descent can do with `rough`
    solves, as each corrects the last.
    """

    def __init__(
        self,
        model: Model,
        loaded: Model,
        outputs: Sequence[Output],
        anchor: Record,
        sharpness: float,
        also: Iterable[Field] = (),
        rough: bool = False,
    ) -> None:
        self._model, self._outputs, self.solution = model, outputs, anchor.solution
        wanted = {*also, *(field for output in outputs for field in output.fields(model.layout))}
        self._stages = model.stages(wanted)
        self._context = loaded.anchored(
            loaded.stages(wanted), anchor.solution, anchor.lacking, sharpness
        )
        self._context.tolerance = c.ROUGH_SOLVE if rough else c.TIGHT_SOLVE
        samples = Samples(anchor.solution)
        values = [output.evaluate(samples, anchor.design, False)[0] for output in outputs]
        self._offsets = anchor.outputs[: len(outputs)] - values

    def __call__(self, design: Array, gradients: bool) -> tuple[Array, list[Array]]:
        """Return the outputs and, if asked, their gradients. Raises `LinAlgError` if it cannot."""
        solution, adjoints = self._model.solve(self._stages, design, self._context, self.solution)
        samples, self.solution = Samples(solution), solution
        each = [output.evaluate(samples, design, gradients) for output in self._outputs]
        values = self._offsets + [value for value, *_ in each]
        found = [
            self._model.sensitivity(adjoints, partial) + direct
            for _, partial, direct in each
            if gradients
        ]
        if not (np.isfinite(values).all() and np.isfinite(found).all()):
            raise np.linalg.LinAlgError("its prediction is not finite")
        return values, found
