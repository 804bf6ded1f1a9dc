"""A function `f(x, fields)` that the user has written for PyTorch tensors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from ...fem.layout import Unsupported
from ...outcomes import Limits, describe
from ...types import Array
from .given import Linearisation

FieldFunction: TypeAlias = Callable[[torch.Tensor, Mapping[str, torch.Tensor]], Any]
_SIGNS = {"max": 1, "amax": 1, "min": -1, "amin": -1}
_FEW = 8  # values, such as load cases: measured from the least, their peak would not be rounded


def evaluate(function: FieldFunction, design: Array, fields: Mapping[str, Array]) -> Array:
    """Call it on copies, with no derivative."""
    with torch.no_grad():
        tensors = {name: torch.tensor(values) for name, values in fields.items()}
        return _flat(function(torch.tensor(design), tensors)).numpy()


@dataclass(frozen=True)
class TensorFunction:
    """It gives the function's values or, under `limits`, their slacks. `shape` is that of x."""

    function: FieldFunction
    limits: Limits | None = None
    shape: tuple[int, ...] = (-1,)

    def __call__(
        self, design: Array, fields: Mapping[str, Array], sharpness: float, derive: bool
    ) -> Linearisation:
        leaves = [torch.tensor(array, requires_grad=True) for array in (design, *fields.values())]
        # Clones, so that the function may change them in place.
        x, *others = (leaf.clone() for leaf in leaves)
        try:
            with _RoundedPeaks(sharpness) as peaks:
                values = _flat(
                    self.function(x.reshape(self.shape), dict(zip(fields, others, strict=True)))
                )
            if self.limits is not None:
                rows, signs, levels, _ = map(torch.tensor, self.limits.sides(len(values)))
                values = signs * (values[rows] - levels)
            each = [
                torch.autograd.grad(value, leaves, retain_graph=True, allow_unused=True)
                for value in values
                if derive
            ]
        except Exception as error:  # the user's code
            raise Unsupported(f"PyTorch cannot differentiate it ({describe(error)})") from error
        if not derive:
            return Linearisation(values.detach().numpy())
        by_design, *by_field = (
            _stacked(rows, leaf) for leaf, *rows in zip(leaves, *each, strict=True)
        )
        used = {
            name: found for name, found in zip(fields, by_field, strict=True) if found is not None
        }
        by_design = np.zeros((len(values), design.size)) if by_design is None else by_design
        return Linearisation(values.detach().numpy(), by_design, used, peaks.found)


def _flat(values: Any) -> torch.Tensor:
    if isinstance(values, list | tuple):
        return torch.cat([_flat(value) for value in values])
    tensor = torch.as_tensor(values if torch.is_tensor(values) else np.asarray(values))
    if tensor.is_complex():
        raise TypeError("it returns a complex number")
    return tensor.double().reshape(-1)


def _stacked(rows: Sequence[torch.Tensor | None], leaf: torch.Tensor) -> Array | None:
    """A root of zero has no derivative, as where the size of a held displacement is taken."""
    if all(row is None for row in rows):
        return None
    found = torch.stack([torch.zeros_like(leaf) if row is None else row for row in rows])
    return np.nan_to_num(found.resolve_conj().numpy(), posinf=0, neginf=0)


class _RoundedPeaks(TorchFunctionMode):
    """Puts a p-norm in place of each maximum or minimum over a whole tensor.

    A true maximum has the gradient of one entry, on which a descent stalls at the first tie.
    """

    def __init__(self, sharpness: float) -> None:
        super().__init__()
        self._sharpness, self.found = sharpness, False

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        sign = _SIGNS.get(getattr(function, "__name__", ""))
        if sign and len(args) == 1 and not kwargs and args[0].requires_grad and args[0].numel() > 1:
            self.found, heights = True, sign * args[0]
            if self._sharpness < math.inf and heights.max() > heights.min():
                base = heights.min() if heights.numel() > _FEW else (2 * heights.min()).clamp(max=0)
                top = (heights.max() - base).detach()
                return sign * (
                    base + top * torch.linalg.vector_norm((heights - base) / top, self._sharpness)
                )
        return function(*args, **(kwargs or {}))
