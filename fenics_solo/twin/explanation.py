"""What the twin has found, in words. A formula is given only if it has predicted a solve."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..fem.layout import Field
from ..types import Array
from . import constants as c
from .identify.equation import ALL_ROWS, Equation, Piece
from .identify.filters import Filter
from .identify.symmetry import material_tensor, unmixed
from .learner import Learner
from .library import laws
from .library.catalogue import EVERYWHERE
from .library.terms import AXES, is_vector, name_of
from .objective.given import GivenOutput

_MOST_TERMS, _MOST_MONOMIALS, _MOST_EQUATIONS = 8, 5, 8  # that are listed


def track_record(learner: Learner) -> str:
    """Say how well it has predicted solves that it had not seen."""
    errors = learner.evidence.errors
    if not errors:
        return "It has not yet forecast a solve, so its equations are untested."
    if np.isinf(errors[-1]):
        return "Its equations had no solution at the last design."
    good = sum(error < c.USEFUL_FORECAST for error in errors)
    return (
        f"Its last forecast erred by {errors[-1]:.1e} of the change, and {good} of its last "
        f"{len(errors)} came within half of it."
    )


def findings(learner: Learner) -> list[str]:
    """Write a line for each filter, each equation and each output."""
    physics, evidence = learner.physics, learner.evidence
    alike: dict[bytes, list[Field]] = defaultdict(list)
    for field, equation in physics.equations.items():
        alike[equation.signature].append(field)
    lines = [
        _filter(found) for field, found in physics.filters.items() if evidence.predicted(field)
    ]
    if physics.hidden is not None and any(map(evidence.predicted, evidence.fields)):
        lines.insert(0, _filter(physics.hidden))
    for fields in list(alike.values())[-_MOST_EQUATIONS:]:
        lines.append(_field(learner, fields))
    for number, output in enumerate(learner.output_models):
        which = f"Constraint {number}" if number else "The cost"
        if isinstance(output, GivenOutput):
            lines.append(f"{which} is, exactly, the function that was given.")
        elif evidence.error < c.USEFUL_FORECAST:
            exact = output.is_proven and evidence.error < c.GOOD_FORECAST
            how = "exactly" if exact else "roughly"
            lines.append(f"{which} is, {how} and up to a constant: {output.formula}.")
    return lines + [
        f"A given function is inferred instead, as {fault}." for fault in learner.givens.faults
    ]


def _field(learner: Learner, fields: list[Field]) -> str:
    first, *later = fields
    equation, tested = learner.physics.equations[first], learner.evidence.fields
    errors = [tested[f] for field in fields for f in (field, field.eigenvalue) if f in tested]
    if equation.misfit >= c.NO_EQUATION:
        return f"{first.name}: no equation was found."
    if not errors:
        needed = not learner.is_fitted or any({f, f.eigenvalue} & {*learner.needed} for f in fields)
        return f"{first.name}: {'its equation is untested' if needed else 'no output needs it'}."
    verdict = f"forecast error {max(errors):.0e} of its change."
    if max(errors) >= c.USEFUL_FORECAST:
        return f"{first.name}: its equation did not predict it; {verdict}"
    others = f" So are {len(later)} more, up to {later[-1].name}." if later else ""
    return f"{first.name}: {_equation(equation)}; {verdict}{others}{_material(equation)}"


def _filter(found: Filter) -> str:
    means, kernel, (beta, eta) = found.means, found.kernel, found.projection
    name = "A density that is not shown" if means.target is means.source else means.target.name
    projection = f", projected with a slope of {abs(beta):.4g} at {eta:.4g}" if beta else ""
    shape = f"a {kernel.shape} filter of radius {kernel.radius:.4g}"
    return f"{name}: {means.source.name} under {shape}{projection}."


def _equation(equation: Equation) -> str:
    library, pieces = equation.library, defaultdict(list)
    for piece in equation.pieces:
        pieces[piece.component, piece.term != equation.lead, piece.term].append(piece)
    terms = []
    for (component, _, term), own in sorted(pieces.items()):
        row = (
            "" if component == ALL_ROWS or library.field.components == 1 else f" in row {component}"
        )
        terms.append(f"{library.terms[term].name}{row} ({_coefficient(equation, own)})")
    if len(terms) > _MOST_TERMS and (equation.split or equation.misfit > c.PROVEN_MISFIT):
        terms[_MOST_TERMS:] = [f"{len(terms) - _MOST_TERMS} more terms"]
    for number, values in equation.robin_terms.items():
        robin = library.robin_terms[number]
        places = f"{np.count_nonzero(values)} {'nodes' if robin.on_nodes else 'facets'}"
        terms.append(f"a Robin term in {robin.term.name} on {places}")
    if equation.ties is not None:
        tied = np.unique(equation.ties.nonzero()[1] % library.field.space.size)
        terms.append(f"linear constraints on {tied.size} nodes")
    invariants = library.invariants(equation.scheme)
    for number, spline in equation.moduli.items():
        at = np.linspace(spline.interval[0], spline.interval[1], 3)
        at = np.exp(at) - spline.floor if spline.floor else at
        terms.append(f"the stiffness times {_by_values(spline(at), invariants[number].name, at)}")
    terms += ["laws on the cells' means"] * equation.scheme.mean
    terms += ["lumped masses"] * equation.scheme.lumped
    return ", ".join(terms).replace("+ -", "- ")


def _coefficient(equation: Equation, pieces: list[Piece]) -> str:
    names, texts = [name_of(factor) for factor in equation.library.arguments], []
    for region, own in itertools.groupby(pieces, lambda piece: piece.region):
        text = _formula(members := list(own), names) or _outline(equation, members, names)
        texts.append(text if region == EVERYWHERE else f"[{text}] in region {region}")
    return " + ".join(texts)


def _formula(pieces: list[Piece], names: list[str]) -> str | None:
    """Multiply out the laws, unless they hold a spline or too many terms."""
    if any(curve.has_spline for p in pieces for curve in p.curves.values()):
        return None
    sums: dict[str, Array] = defaultdict(lambda: np.zeros(2))
    for piece in pieces:
        factors = (_monomials(curve, names[argument]) for argument, curve in piece.curves.items())
        for chosen in itertools.product(*factors):
            label = "".join(label for label, _ in chosen)
            sums[label] += piece.weight * np.prod(
                [np.ones(2), *(pair for _, pair in chosen)], axis=0
            )
    largest = max(abs(size) for _, size in sums.values())
    shown = [
        f"{weight:.4g}{label}"
        for label, (weight, size) in sums.items()
        if abs(size) > c.SHOWN_POWER * largest
    ]
    return " + ".join(shown) if len(shown) <= _MOST_MONOMIALS else None


def _monomials(curve: laws.Curve, name: str) -> list[tuple[str, Array]]:
    """List each term's label with its weight, and with its greatest value on the interval."""
    series = np.polynomial.Legendre(curve.weights[: c.LAW_DEGREE + 1], curve.interval)
    powers, reach = series.convert(kind=np.polynomial.Polynomial).coef, np.abs(curve.interval).max()
    labels = ["", f" {name}", *(f" {name}^{k}" for k in range(2, powers.size))]
    found = [(labels[k], weight * np.array([1, reach**k])) for k, weight in enumerate(powers)]
    for part, formulas in laws.FORMULAS.items():
        for formula, weight in zip(formulas, curve.weights[laws.PARTS[part]], strict=True):
            found += [(" " + formula.format(name), np.full(2, weight))] * bool(weight)
    return found


def _outline(equation: Equation, pieces: list[Piece], names: list[str]) -> str:
    arguments = sorted({argument for piece in pieces for argument in piece.curves})
    if len(arguments) > 1:
        return "a function of " + " and ".join(names[argument] for argument in arguments)
    (curve,), region, library = pieces[0].curves.values(), pieces[0].region, equation.library
    reach = curve.interval
    if region != EVERYWHERE and arguments[0] in library.axes:  # elsewhere it means nothing
        reach = library.layout.cells.positions[library.axes.index(arguments[0])]
        reach = reach.mean(axis=0)[equation.regions == region]
    places = np.linspace(reach.min(), reach.max(), 3)
    return _by_values(curve(places), names[arguments[0]], places)


def _by_values(values: Array, argument: str, places: Array) -> str:
    listed, where = (", ".join(f"{x:.3g}" for x in numbers) for numbers in (values, places))
    return f"a law that is {listed} at {argument} = {where}"


def _material(equation: Equation) -> str:
    """Describe the tensor of an elastic solid or of an anisotropic conductor, up to its scale."""
    library, u = equation.library, equation.library.field
    if not (u.space.is_nodal and u.space.degree and (u.components == 1 or is_vector(u))):
        return ""
    # An angle is taken at zero, so that the tensor is the material's own.
    turned = {a for g in equation.weights for a, part in g.shape if part == laws.HARMONIC}
    where = {
        a: 0.0 if a in turned else equation.intervals[a, 1] for a in sorted(equation.arguments)
    }
    tensor = material_tensor(equation, where)[:, 1:, :, 1:]
    tensor = unmixed(tensor) if equation.split else tensor
    if not (scale := tensor[0, 0, 0, 0]):
        return ""
    tensor = np.where(np.abs(tensor / scale) > c.SHOWN_ENTRY, tensor / scale, 0)
    at = ", ".join(f"{name_of(library.arguments[a])} = {value:.3g}" for a, value in where.items())
    at = f" at {at}" if at else ""
    if u.components == 1:
        isotropic = np.allclose(tensor[0, :, 0], np.eye(tensor.shape[1]), atol=c.SHOWN_ENTRY)
        return (
            ""
            if isotropic
            else f" Its material tensor{at} is a multiple of {_matrix(tensor[0, :, 0])}."
        )
    pairs = [
        *((i, i) for i in range(u.components)),
        *reversed(list(itertools.combinations(range(u.components), 2))),
    ]
    strained = (tensor + tensor.swapaxes(0, 1)) / 2
    strained = (strained + strained.swapaxes(2, 3)) / 2
    if not np.allclose(strained, tensor, atol=c.ROUGH_MISFIT):  # it is no elastic solid
        return ""
    voigt = np.array([[strained[(*row, *column)] for column in pairs] for row in pairs])
    order = " ".join(AXES[i] + AXES[j] for i, j in pairs)
    entries = _matrix(voigt) + "".join(_poisson(voigt, u.components))
    return f" Its material tensor{at}, in the order {order}, is a multiple of {entries}."


def _poisson(voigt: Array, dimension: int) -> Iterator[str]:
    lame, normal = voigt[0, 1], np.arange(len(voigt)) < dimension
    isotropic = lame * np.outer(normal, normal) + np.diag((1 - lame) / (2 - normal))
    if np.allclose(voigt, isotropic, atol=c.FAIR_MISFIT) and lame > -1:
        yield f": isotropic, with a Poisson's ratio of {lame / (1 + lame):.3g}"
        yield f" in plane strain or {lame:.3g} in plane stress" if dimension == 2 else ""


def _matrix(rows: Array) -> str:
    return "[" + "; ".join(" ".join(f"{entry:.4g}" for entry in row) for row in rows) + "]"
