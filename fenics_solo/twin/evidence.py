"""What the twin predicted of solves before it was fitted to them. It is believed for nothing
else."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..fem.layout import Field, Layout
from ..memory import Memory
from ..types import Array
from . import constants as c


@dataclass
class Evidence:
    """The errors of the latest forecasts, oldest first, each as a share of the true change.

    `errors` are those of the worst output, and `costs` those of the first. `fields` has the last
    error of each field that was predicted, and `worst_fields` the greatest of those each time.
    """

    errors: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    worst_fields: list[float] = field(default_factory=list)
    fields: dict[Field, float] = field(default_factory=dict)

    @property
    def error(self) -> float:
        return self.errors[-1] if self.errors else np.inf

    @property
    def gradient_error(self) -> float:
        """Estimate the relative error of the cost's gradient.

        The adjoint solves the same equations as the fields, so it errs about as they do. One lucky
        forecast proves little, unless it was exact.
        """
        errors = np.maximum(self.costs, self.worst_fields)[-c.CONVINCING :]
        if not errors.size:
            return np.inf
        return float(errors[-1] if errors[-1] < c.EXACT_FORECAST else errors.max())

    def predicted(self, field: Field) -> bool:
        return self.fields.get(field, np.inf) < c.USEFUL_FORECAST

    def note(self, outputs: Array, fields: dict[Field, float]) -> None:
        """Without outputs, the fields stand for them."""
        worst = max(fields.values(), default=0.0)
        errors = outputs.tolist() or [worst]
        self.errors, self.costs, self.worst_fields = (
            [*known, error][-c.FORECASTS_KEPT :]
            for known, error in (
                (self.errors, max(errors)),
                (self.costs, errors[0]),
                (self.worst_fields, worst),
            )
        )
        self.fields = fields

    def memory(self, layout: Layout) -> Memory:
        return {
            "forecasts": np.array([self.errors, self.costs, self.worst_fields]),
            "field errors": np.array([self.fields.get(f, np.nan) for f in layout.fields]),
        }

    @classmethod
    def recalled(cls, layout: Layout, memory: Memory) -> Evidence:
        pairs = zip(layout.fields, memory["field errors"].tolist(), strict=True)
        errors, costs, worst = memory["forecasts"].tolist()
        return cls(errors, costs, worst, {f: error for f, error in pairs if not np.isnan(error)})
