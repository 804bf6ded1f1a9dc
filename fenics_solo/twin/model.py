"""The learned model on its own, with no optimiser and no FEniCS."""

from __future__ import annotations

import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import OptionError, ProblemError
from ..fem import views
from ..fem.arrays import ArrayModel
from ..fem.grid import Grid
from ..fem.integrals import Samples
from ..fem.layout import Kind, Layout, Unsupported, shapes_of
from ..fem.named_fields import read_arrays
from ..fem.stored import recalled_layout
from ..fem.ties import read_ties, require_fitting
from ..memory import FORMAT, Memory, part
from ..options import are_forms
from ..outcomes import describe, judge
from ..space.inputs import read_numbers
from ..threads import single_threaded
from ..types import Array, FilePath
from . import constants as c
from .diagnosis import advice, fits
from .explanation import findings, track_record
from .learner import NUMERICAL_FAILURES, Learner
from .library.given import Form
from .objective.given import GivenOutput, Knowledge
from .objective.tensors import FieldFunction, TensorFunction, evaluate
from .records import Record
from .screening import finite
from .solve.predictor import Predictor


class Twin:
    """Learns a model's equations from its solutions, and then predicts and differentiates it.

    It needs three solves of different designs. It forecasts each later one before it learns from
    that, and `explain` and `gradient_error` report how well it did.

    Parameters
    ----------
    mesh
        A `meshio.Mesh`, or `(points, cells)`.
    objective
        `objective(x, fields)` gives the value. It is called with PyTorch tensors, so that it can be
        differentiated. Without it, the objective is inferred from the values given to `learn`.
    terms
        Further candidate terms of the equations, each written like a scikit-fem form.
    ties
        For a field's name, a matrix C whose product with that flattened field is the same in every
        solve. Rigid bodies, seams and rollers on the boundary are found without it.

    Raises
    ------
    OptionError, ProblemError
        For an objective or a term that is no function, or a mesh that it cannot use.

    Examples
    --------
    >>> points = np.linspace(0, 1, 41)[:, None]
    >>> twin = Twin((points, np.c_[:40, 1:41]), objective=lambda x, fields: fields["u"][-1])
    >>> for x in np.random.default_rng(0).uniform(0.5, 1, (4, 40)):  # a bar under an end load
    ...     twin.learn(x, {"u": np.r_[0, np.cumsum(1 / x**3)]})
    >>> value, gradient = twin.value_and_gradient(np.ones(40))
    >>> round(value, 3), round(float(gradient[0]), 3)
    (40.0, -3.0)
    """

    def __init__(
        self,
        mesh: Any,
        objective: FieldFunction | None = None,
        terms: Sequence[Form] = (),
        ties: Mapping[str, Any] | None = None,
    ) -> None:
        self._begin(replace(_knowledge(objective, terms), ties=read_ties(ties)), objective, {})
        self._grid: Grid | None = Grid(mesh)
        try:
            _ = self._grid.spaces
        except Unsupported as reason:
            raise ProblemError(f"There can be no twin, as {reason}.") from None

    def _begin(self, knowledge: Knowledge, objective: FieldFunction | None, memory: Memory) -> None:
        self._knowledge, self._objective, self._memory = knowledge, objective, memory
        self._grid = None
        self._learned: Learner | None = None
        self._layout: Layout | None = None
        self._predictors: dict[tuple[int, bool], Predictor] = {}
        self._sign = float(memory.get("sign", 1))  # which makes the learner's cost the objective

    @classmethod
    def recalled(
        cls, memory: Memory, knowledge: Knowledge | None = None, layout: Layout | None = None
    ) -> Twin:
        """Wrap what a run has learned. It is unpacked when it is first used."""
        twin = cls.__new__(cls)
        twin._begin(knowledge or Knowledge(), None, memory)
        twin._layout = layout
        return twin

    def learn(self, x: ArrayLike, fields: Any, value: float | None = None) -> None:
        """Learn from one more solve.

        Parameters
        ----------
        x
            The design, with a value for each cell or each point. Several design fields lie end to
            end, or are the columns of an array.
        fields
            The solution: a dict of arrays with a row for each point or cell, or a `meshio.Mesh`.
        value
            The objective. It is needed only if that was not given, and a gradient is wanted.

        Raises
        ------
        ProblemError
            If the design or the fields do not suit the mesh or the earlier solves, or are not
            finite. The twin is then as it was.
        """
        design, given = read_numbers(x, "x"), read_arrays(self._grid, fields)
        with single_threaded():
            learner = self._learner or self._first_learner(np.shape(x), given)
            record = self._record(learner, design, given, value)
            self._learned = learner
            if any(np.array_equal(design, known.design) for known in learner.records):
                return
            self._predictors = {}
            if learner.refuses(record):
                warnings.warn(
                    "This solve contradicts equations that fitted the others exactly, and is left "
                    "out. If the next does too, they are fitted again.",
                    stacklevel=2,
                )
                return
            if learner.is_fitted:
                learner.forecast(record, design)
            learner.add(record, None)
            try:
                if learner.has_enough_solves:
                    learner.fit(
                        thorough=not fits(learner) and learner.records.count <= c.FIRST_SEARCHES
                    )
            except NUMERICAL_FAILURES:
                learner.forget_fit()

    def predict(self, x: ArrayLike) -> dict[str, Array]:
        """Predict the fields of the design `x`.

        Returns
        -------
        dict
            Arrays with the names and the shapes that `learn` was given, or for a FEniCS model the
            coefficients of each solved Function. A field that has no equation is left out.

        Raises
        ------
        ProblemError
            If it has no equations yet, or they have no solution for this design.
        """
        with self._solving() as learner:
            assert learner.model is not None
            predictor, layout = self._solved(learner, x, False)[0], learner.layout
            known = np.ones(layout.size)
            for field in layout.each(Kind.SOLVED):
                known[field.where] = field in learner.model.fields or not field.changes(
                    learner.records.moving
                )
            whole = {
                name: view
                for name, view in layout.views.items()
                if not views.read(view, 1 - known).any()
            }
            return views.named(whole, predictor.solution)

    def value_and_gradient(self, x: ArrayLike) -> tuple[float, Array]:
        """Predict the objective of the design `x`, and its derivative by the twin's adjoint.

        Returns
        -------
        value : float
        gradient : numpy.ndarray
            Of the shape of `x`.

        Raises
        ------
        ProblemError
            As `predict` does, and if it has neither an objective nor a value for every solve.
        """
        with self._solving() as learner:
            if not learner.output_models:
                raise ProblemError("A gradient needs the objective, or the value of every solve.")
            output = learner.output_models[0]
            if self._memory.get("given") and not (
                isinstance(output, GivenOutput) or output.is_proven
            ):
                raise ProblemError(
                    "This twin's objective was a function, which is not stored, and its values do "
                    "not prove a formula. Give it again, as in Twin.load(path, objective=...)."
                )
            _, values, gradients = self._solved(learner, x, True)
            return self._sign * float(values[0]), self._sign * gradients[0].reshape(np.shape(x))

    @property
    def gradient_error(self) -> float:
        """An estimate of the gradient's relative error, from forecasts: `inf` if there are none."""
        return np.inf if (learner := self._learner) is None else learner.evidence.gradient_error

    def explain(self) -> str:
        """Return a few lines on the equations, how well they predicted, and what would help."""
        learner = self._learner
        if learner is None or not learner.has_enough_solves:
            return f"The twin needs {c.FEWEST_SOLVES} solves of different designs."
        with single_threaded():
            lines = [
                f"The twin has {learner.records.count} solves. {track_record(learner)}",
                *findings(learner),
            ]
            return "\n".join(lines + ([] if fits(learner) else [advice(learner)]))

    def save(self, path: FilePath) -> None:
        """Write the mesh, the solves and the equations to `path`, as NumPy's arrays with no
        pickles.

        Functions are not stored, so give `objective` and `terms` to `load` again.
        """
        if self._learner is None:
            raise ProblemError("A twin that has seen no solve has nothing to save.")
        draft = Path(path).with_name(f".{Path(path).name}.part")
        with draft.open("wb") as file:
            np.savez_compressed(file, **{"twin format": np.array(FORMAT), **self.arrays()})
        draft.replace(path)

    @classmethod
    def load(
        cls, path: FilePath, objective: FieldFunction | None = None, terms: Sequence[Form] = ()
    ) -> Twin:
        """Read a twin that `save` wrote.

        Parameters
        ----------
        path
            The file.
        objective, terms
            As it had them. Without the first, the objective is inferred from the stored values.
            Without a term that it used, its equations are found afresh, with a warning.

        Raises
        ------
        ProblemError
            If the file holds no twin, or one of a later release.
        """
        try:
            with np.load(path, allow_pickle=False) as file:
                memory = dict(file)
            version = int(memory.pop("twin format"))
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ProblemError(f"{path} holds no twin ({describe(error)}).") from None
        if version > FORMAT:
            raise ProblemError(f"{path} is in format {version}, and this release reads {FORMAT}.")
        twin = cls.recalled(memory, _knowledge(objective, terms, memory))
        twin._objective = objective
        if (learner := twin._learner) and memory["forecasts"].size and not learner.evidence.errors:
            warnings.warn(
                "The twin used terms that were not given again, so it is fitted afresh.",
                stacklevel=2,
            )
        return twin

    def __reduce__(self) -> tuple[Callable[..., Twin], tuple[Memory]]:
        """A copy holds what a file would."""
        return self.recalled, (self.arrays(),)

    def arrays(self) -> Memory:
        """Return what `save` writes."""
        if self._learned is None:
            return self._memory
        own = {name: self._memory[name] for name in ("shape", "sign") if name in self._memory}
        memory = self._learned.memory()
        return own | memory | {"given": memory["given"] | self._memory.get("given", False)}

    @property
    def _learner(self) -> Learner | None:
        if self._learned is None and "count" in self._memory:
            with single_threaded():
                layout = self._layout or recalled_layout(part(self._memory, "layout"))
                self._learned = Learner(layout, self._knowledge)
                # A run's constraints are no part of its twin.
                costs = {k: v[:1] for k, v in self._memory.items() if k.endswith("/outputs")}
                self._learned.recall(self._memory | costs)
                if not self._learned.is_fitted and self._learned.has_enough_solves:
                    with suppress(*NUMERICAL_FAILURES):
                        self._learned.fit(thorough=True)
        return self._learned

    def _first_learner(self, shape: tuple[int, ...], given: Mapping[str, Array]) -> Learner:
        assert self._grid is not None
        model = ArrayModel(self._grid, shape)
        source, arrays = model.source(), model.solution(given)
        try:
            layout = source.layout_of(shapes_of(arrays))
        except Unsupported as reason:
            raise ProblemError(f"There can be no twin, as {reason}.") from None
        source.flattened(np.zeros(model.columns.size), arrays)
        shaped = {"shape": np.array(shape, dtype=int)}
        require_fitting(ties := self._knowledge.ties, given)
        self._knowledge = replace(
            _knowledge(self._objective, self._knowledge.terms, shaped), ties=ties
        )
        self._memory = shaped
        return Learner(layout, self._knowledge)

    def _record(
        self, learner: Learner, design: Array, given: Mapping[str, Array], value: Any
    ) -> Record:
        layout, solution = learner.layout, np.zeros(learner.layout.size)
        solution[: layout.offset.size] = layout.designed(
            read_numbers(design, "x", layout.matrix.shape[1])
        )
        wanted = {name: view.shape for name, view in layout.views.items()}
        if (shapes := {name: values.shape for name, values in given.items()}) != wanted:
            raise ProblemError(f"The fields had the shapes {wanted}, and now have {shapes}.")
        for name, view in layout.views.items():
            for places, values in views.entries(view, given[name]):
                solution[places] = values
        record = finite(
            Record(design, solution, np.empty(0)), layout, learner.records, {*learner.needed}
        )
        if record is None:
            spoiled = (name for name, values in given.items() if not np.isfinite(values).all())
            raise ProblemError(f"The field {next(spoiled, '')} is not finite.")
        solution = record.solution
        if self._objective is not None:
            value = evaluate(self._objective, design.reshape(self._memory.get("shape", -1)), given)
        elif (
            value is None
            and learner.output_models
            and isinstance(output := learner.output_models[0], GivenOutput)
        ):
            value = self._sign * output.evaluate(Samples(solution), design, False)[0]
        if (outcome := judge(np.nan if value is None else value)).failed and value is not None:
            raise ProblemError(f"This solve cannot be used, as {outcome.error}.")
        return Record(design, solution, np.array([self._sign * outcome.value]))

    @contextmanager
    def _solving(self) -> Iterator[Learner]:
        if (learner := self._learner) is None or not learner.is_fitted:
            raise ProblemError(f"The twin has no equations. {self.explain().splitlines()[-1]}")
        try:
            with single_threaded():
                yield learner
        except NUMERICAL_FAILURES as error:
            raise ProblemError(f"The twin cannot be solved for this design: {error}.") from error

    def _solved(
        self, learner: Learner, x: ArrayLike, gradients: bool
    ) -> tuple[Predictor, Array, list[Array]]:
        assert learner.model is not None
        design = read_numbers(x, "x", learner.layout.matrix.shape[1])
        anchor = learner.records.nearest(design)
        if (key := (id(anchor), gradients)) not in self._predictors:
            self._predictors = {
                key: learner.predictor(anchor, also=[] if gradients else learner.model.fields)
            }
        return self._predictors[key], *self._predictors[key](design, gradients)


def _knowledge(
    objective: FieldFunction | None, terms: Sequence[Form], memory: Memory | None = None
) -> Knowledge:
    if not (objective is None or callable(objective)):
        raise OptionError(f"objective must be a function of x and the fields, not {objective!r}.")
    if not are_forms(terms):
        raise OptionError(f"terms must be a list of functions of u, v and w, not {terms!r}.")
    shape = tuple((memory or {}).get("shape", np.array([-1])).tolist())
    return Knowledge(
        [] if objective is None else [TensorFunction(objective, None, shape)], (), terms
    )
