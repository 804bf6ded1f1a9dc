"""The material tensor of an equation, and the scale of each component that makes it symmetric."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...types import Array
from .. import constants as c
from .equation import ALL_ROWS, Equation


def material_tensor(equation: Equation, arguments: Mapping[int, float] | None = None) -> Array:
    """Find C in C_ijkl ∂v_i/∂x_j ∂u_k/∂x_l, in the largest region. Index 0 of j or l is the value.

    The laws are taken at the `arguments`, or else four fifths of the way up their intervals.
    """
    library, u = equation.library, equation.library.field
    values = dict(enumerate(equation.intervals @ [0.2, 0.8])) | dict(arguments or {})
    found = np.zeros((u.components, 1 + u.space.mesh.dimension) * 2)
    for number, component, region, weight, curves in equation.pieces:
        term = library.terms[number]
        if (
            term.is_linear
            and term.fields == {u}
            and region in (-1, np.bincount(equation.regions).argmax())
        ):
            factor = weight * np.prod([curve(np.array([values[a]])) for a, curve in curves.items()])
            for multiple, (test, trial) in term.products:
                if component in (ALL_ROWS, test.component):
                    found[test.component, test.direction, trial.component, trial.direction] += (
                        factor * multiple
                    )
    return found


def unmixed(tensor: Array) -> Array:
    """Combine the components' equations so that the tensor is symmetric, if one way does that.

    Where the components are held at the same nodes, any combination of them fits the solves.
    """
    count = len(tensor)
    trials = np.einsum("pa,qjkl->pqajkl", np.eye(count), tensor).reshape(count**2, *tensor.shape)
    skew = (trials - trials.transpose(0, 3, 4, 1, 2)).reshape(count**2, -1)
    left, sizes, _ = np.linalg.svd(skew, full_matrices=False)
    unique = count > 1 and sizes[-1] < c.PROVEN_MISFIT * sizes[-2]
    return np.tensordot(left[:, -1], trials, 1) if unique else tensor


def symmetrised(equation: Equation) -> Equation:
    """Rescale the components of a split equation, if that makes their couplings symmetric.

    The solution is the same under any scales, but energies and the work of loads are not.
    """
    if not equation.split or equation.library.field.components == 1:
        return equation
    tensor = material_tensor(equation)
    scales = np.ones(len(tensor))
    for i in range(1, len(tensor)):
        earlier = np.ravel([scales[k] * tensor[k, :, i].T for k in range(i)])
        own = np.ravel([tensor[i, :, k] for k in range(i)])
        if earlier @ own > (1 - c.ROUGH_MISFIT) * np.linalg.norm(earlier) * np.linalg.norm(own) > 0:
            scales[i] = earlier @ own / (own @ own)
    weights = {group: scales[:, None] * own for group, own in equation.weights.items()}
    return replace(equation, weights=weights)
