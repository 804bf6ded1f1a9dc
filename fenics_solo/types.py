"""The types that signatures share."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, SupportsFloat, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult
from scipy.sparse import csr_matrix

if TYPE_CHECKING:  # importing it would start MPI
    from mpi4py.MPI import Comm

Array: TypeAlias = NDArray[Any]  # of floats, indices or flags
Matrix: TypeAlias = Array | csr_matrix
FilePath: TypeAlias = str | os.PathLike[str]
Communicator: TypeAlias = "Comm"
Callback: TypeAlias = Callable[[OptimizeResult], object]

_Limit: TypeAlias = ArrayLike | None
_Constraint: TypeAlias = LinearConstraint | NonlinearConstraint | Mapping[str, object]
BoundsLike: TypeAlias = Bounds | Sequence[_Limit] | Sequence[tuple[_Limit, _Limit]] | None
ConstraintsLike: TypeAlias = _Constraint | Iterable[_Constraint]
ValuesLike: TypeAlias = ArrayLike | Sequence[ArrayLike | None] | None
Described: TypeAlias = dict[str, Array]  # a problem, as named arrays
Value: TypeAlias = SupportsFloat | BaseException | None  # the last two report a failure


class Verbatim(np.ndarray):
    """Marks the controls' own numbers, where the search's variables would otherwise stand."""
