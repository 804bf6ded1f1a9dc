"""Fit moduli to the differences between solves, by reweighted Gauss-Newton steps.

A row's error is (Σ_t θ_t K_t(g) + C φ) / flux(g), where the stiff terms K_t are linear in the
product g of the moduli, and C holds all other groups. As the flux grows with g, the error cannot be
lowered by weakening the material where it fits badly.

SciPy's `least_squares` needs one fixed objective. Here the rows' weights, the penalty and the set
of groups all change from step to step, so the loop is our own.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ...types import Array
from .. import constants as c
from ..library import moduli
from ..library.catalogue import Group
from .equation import Equation
from .fitting import row_weights
from .regression import relevant_weights
from .residuals import Balance, Differences, inner_misfit, is_empty


class _State(NamedTuple):
    """`exponents` has each spline's weights, and `factors` their product at the points, as
    (solve, stiff term, point). The lead's weight is 1."""

    exponents: Array
    weights: Mapping[Group, Array]
    factors: Array
    columns: Mapping[Group, Array]
    flux: Array
    errors: Array


def fit_moduli(
    rows: Differences, start: Equation, wanted: Sequence[int], groups: Iterable[Group]
) -> Equation:
    """Fit a modulus of each `wanted` invariant, beginning from the laws of `start`.

    Those of `groups` that are stiff must be constants.
    """
    problem = _Problem(rows, start, wanted, groups)
    state, errors = problem.first, [np.inf]
    trust = np.where(rows.outer, c.FIRST_BOUNDARY_WEIGHT, 1.0) + 0 * state.flux
    for step in range(c.MODULUS_STEPS):
        state = problem.selected(state, trust) if step % c.STEPS_A_SELECTION == 0 else state
        balance = problem.balance(state := problem.stepped(state, trust))
        trust = row_weights(balance, ~rows.outer, rows.outer)
        errors.append(float(np.abs(state.errors[:, ~rows.outer]).mean()))
        if step > 1 and errors[-1] > c.MODULUS_GAIN * errors[-3]:
            break
    found = problem.equation(problem.selected(state, trust))
    if is_empty(state.factors[0, 0]):
        return found
    return replace(found, misfit=inner_misfit(rows.balance(found).excess[:, ~rows.outer]))


class _Problem:
    def __init__(
        self, rows: Differences, start: Equation, wanted: Sequence[int], groups: Iterable[Group]
    ) -> None:
        self._rows, self._start, library = rows, start, rows.library
        lead, offered = Group(start.lead), rows.resolved(groups)
        self._stiff = [lead, *(g for g in offered if library.terms[g.term].stiff and g != lead)]
        self._others = rows.columns([g for g in offered if g not in self._stiff], start.regions)
        invariants, shape = (
            [library.invariants(rows.scheme)[number] for number in wanted],
            rows.cells.weights.shape,
        )
        self._splines, self._bases = {}, []
        for number, (_, products, squared, _) in zip(wanted, invariants, strict=True):
            seen = np.array(
                [np.broadcast_to(s.polynomial(rows.cells, products), shape) for s in rows.samples]
            )
            spline, law = (
                moduli.Spline.first(seen, squared),
                start.moduli.get(number) or start.law(number),
            )
            self._splines[number] = spline if law is None else spline.like(law)
            self._bases.append([spline.basis(values) for values in seen])
        terms = [library.terms[g.term] for g in self._stiff]
        self._acts = np.array(
            [[invariant.acts_on(term) for invariant in invariants] for term in terms]
        )
        self._spreads = [[rows.spread(term, s) for term in terms] for s in rows.samples]
        self._fluxes, self._other_flux = rows.flux_matrices(start.lead), 1e-300
        self._bends = np.kron(np.eye(len(wanted)), moduli.BENDS)
        self._means = block_diag(*(np.ravel(bases[0].mean(axis=0)) for bases in self._bases))
        self.first = self._state(
            np.array([spline.weights for spline in self._splines.values()]), {lead: np.ones(1)}
        )

    def selected(self, state: _State, trust: Array) -> _State:
        """Return the groups and their weights, under the moduli as they are."""
        (lead, *groups), size = state.columns, state.flux.size
        weighted = [
            (table * (trust / state.flux)[..., None]).reshape(size, -1)
            for table in state.columns.values()
        ]
        widths = [table.shape[1] for table in weighted[1:]]
        table, numbers = (
            np.hstack([np.empty((size, 0)), *weighted[1:]]),
            np.repeat(np.arange(len(widths)), widths),
        )
        found = relevant_weights(
            table,
            -weighted[0][:, 0],
            numbers,
            c.NOISE * float(np.linalg.norm(trust)),
            c.INDEPENDENT_ROWS,
        )
        pieces = zip(groups, np.split(found, np.cumsum(widths)[:-1]), strict=False)
        weights = {lead: np.ones(1)} | {g: w for g, w in pieces if w.any() or g in self._stiff}
        changes = (
            (g.term, table @ weights[g]) for g, table in self._others.items() if g in weights
        )
        self._other_flux = 1e-300 + sum(map(np.abs, self._rows.beside(lead.term, changes)))
        return self._state(state.exponents, weights)

    def stepped(self, state: _State, trust: Array) -> _State:
        """Halved until it gains. The splines' bends count too, by a share of the misfit."""
        penalty = c.SMOOTHNESS * np.linalg.norm(trust * state.errors) * self._bends

        def residuals(it: _State) -> Array:
            return np.r_[(trust * it.errors).ravel(), penalty @ it.exponents.ravel()]

        derivatives = (trust[..., None] * self._derivatives(state)).reshape(trust.size, -1)
        derivatives = np.vstack(
            [derivatives, np.pad(penalty, ((0, 0), (0, derivatives.shape[1] - penalty.shape[1])))]
        )
        normal, before = derivatives.T @ derivatives, residuals(state)
        count = state.exponents.size
        # Each modulus keeps its scale, or it would shrink until the other terms hid the error.
        normal[:count, :count] += normal[:count, :count].trace() * self._means.T @ self._means
        step = np.linalg.solve(
            normal + np.diag(c.NOISE * normal.diagonal() + 1e-300), -derivatives.T @ before
        )
        moves = np.split(
            np.r_[0, step[count:]], np.cumsum([w.size for w in state.weights.values()])[:-1]
        )
        for share in c.DAMPINGS:
            weights = {
                g: w + share * move
                for (g, w), move in zip(state.weights.items(), moves, strict=True)
            }
            trial = self._state(
                state.exponents + share * step[:count].reshape(-1, moduli.SIZE), weights
            )
            if np.linalg.norm(residuals(trial)) < np.linalg.norm(before):
                return trial
        return state

    def balance(self, state: _State) -> Balance:
        coefficients = [
            [own] for own in state.factors[:, 0].reshape(-1, *self._rows.cells.weights.shape)
        ]
        noise = self._rows.noise(self._start.lead, coefficients)
        return Balance(state.errors, state.flux, noise / state.flux)

    def equation(self, state: _State) -> Equation:
        pairs = zip(self._splines.items(), state.exponents, strict=True)
        splines = {number: replace(spline, weights=weights) for (number, spline), weights in pairs}
        weights = {g: w[None] for g, w in state.weights.items()}
        rows, start = self._rows, self._start
        return Equation(
            rows.library,
            start.lead,
            weights,
            rows.intervals,
            start.regions,
            1.0,
            rows.scheme,
            moduli=splines,
        )

    def _state(self, exponents: Array, weights: Mapping[Group, Array]) -> _State:
        each = np.array(
            [
                [basis @ exponent for basis in bases]
                for bases, exponent in zip(self._bases, exponents, strict=True)
            ]
        )
        factors = np.exp(
            np.clip(self._acts @ each.swapaxes(0, 1), -c.LARGEST_EXPONENT, c.LARGEST_EXPONENT)
        )
        found = np.array([
            [spread @ factor for spread, factor in zip(spreads, own, strict=True)]
            for spreads, own in zip(self._spreads, factors, strict=True)
        ])  # fmt: skip
        columns = {
            g: (found[0, t] - found[1:, t])[..., None] for t, g in enumerate(self._stiff)
        } | self._others
        pairs = zip(self._fluxes, factors[1:, 0], strict=True)
        flux = (
            np.array([matrix @ (factors[0, 0] + other) for matrix, other in pairs])
            + self._other_flux
        )
        errors = sum(columns[group] @ weight for group, weight in weights.items()) / flux
        return _State(exponents, weights, factors, columns, flux, errors)

    def _derivatives(self, state: _State) -> Array:
        """Differentiate the errors r / f, which gives (r' - f' r / f) / f."""
        found = []
        for bases, acts in zip(self._bases, self._acts.T, strict=True):
            changes, grown = [], []
            for spreads, basis, factors in zip(self._spreads, bases, state.factors, strict=True):
                scaled = [_scaled_rows(basis, factor) for factor in factors]
                terms = zip(self._stiff, spreads, scaled, acts, strict=True)
                changes.append(
                    sum(
                        state.weights[g][0] * (s @ basis).toarray()
                        for g, s, basis, on in terms
                        if on
                    )
                )
                grown.append(scaled[0])
            pairs = zip(self._fluxes, grown[1:], strict=True)
            growth = np.array([(matrix @ (grown[0] + other)).toarray() for matrix, other in pairs])
            found.append(changes[0] - np.array(changes[1:]) - state.errors[..., None] * growth)
        found += [state.columns[group] for group in list(state.weights)[1:]]
        return np.concatenate(found, axis=2) / state.flux[..., None]


def _scaled_rows(basis: sparse.csr_matrix, factors: Array) -> sparse.csr_matrix:
    found = basis.copy()
    found.data *= np.repeat(factors, np.diff(basis.indptr))
    return found
