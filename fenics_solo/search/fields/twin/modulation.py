"""Fit moduli to the differences between solves, by Levenberg and Marquardt's method.

A row's error is (Σ_t θ_t K_t(g) + C φ) / flux(g), where the stiff terms K_t are linear in the
product g of the moduli, and C holds all other groups. As the flux grows with g, the error cannot be
lowered by weakening the material where it fits badly.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from ....fem.integrals import Integral
from ....types import Array
from . import constants as c
from . import laws, moduli
from .differences import Balance, Differences, misfit
from .equation import Equation, Group
from .fitting import row_weights
from .relevance import relevant_weights


def fit_moduli(
    rows: Differences, start: Equation, wanted: Sequence[int], groups: Iterable[Group]
) -> Equation:
    """With a modulus of each `wanted` invariant, beginning from those of `start`.

    Those of `groups` that are stiff must be constants.
    """
    problem = _Problem(rows, start, wanted, groups)
    for _ in range(c.MODULUS_ROUNDS):
        before = problem.misfit
        problem.improve()
        if problem.misfit > c.MODULUS_GAIN * before:
            break
    return problem.equation()


class _Problem:
    """The unknowns are the splines' weights, and then those of the groups after the lead."""

    def __init__(
        self, rows: Differences, start: Equation, wanted: Sequence[int], groups: Iterable[Group]
    ) -> None:
        self._rows, self._start, words = rows, start, rows.vocabulary
        lead, offered = Group(start.lead), rows.resolved(groups)
        self._stiff = [lead, *(g for g in offered if words.terms[g.term].stiff and g != lead)]
        self._others = rows.columns([g for g in offered if g not in self._stiff], start.regions)
        self._splines, self._bases = {}, []
        self._invariants = [words.invariants(rows.scheme)[number] for number in wanted]
        for number, invariant in zip(wanted, self._invariants, strict=True):
            seen = [
                np.broadcast_to(
                    s.polynomial(rows.cells, invariant.products), rows.cells.weights.shape
                )
                for s in rows.samples
            ]
            spline = moduli.Spline.flat(np.array(seen), invariant.squared)
            self._splines[number] = (
                spline.like(start.moduli[number]) if number in start.moduli else spline
            )
            self._bases.append([spline.basis(it) for it in seen])
        self._acts = np.array(
            [[it.acts_on(words.terms[g.term]) for it in self._invariants] for g in self._stiff]
        )
        self._spreads = [
            [rows.spread(words.terms[g.term], s) for g in self._stiff] for s in rows.samples
        ]
        self._fluxes = rows.flux_matrices(words.terms[start.lead])
        self._exponents = np.array([it.weights for it in self._splines.values()])
        self._weights: dict[Group, Array] = {lead: np.ones(1)}
        self._extra = np.zeros((len(rows.samples) - 1, rows.rows.size))
        self._trust = np.where(rows.outer, c.FIRST_WALL_TRUST, 1.0) + self._extra
        self.misfit = np.inf

    def improve(self) -> None:
        """Choose the groups under the present moduli, fit all together, and reweight the rows."""
        inner, flux = ~self._rows.outer, self._flux(self._exponents)
        columns = self._columns(self._exponents) | self._others
        first, *groups = columns
        weighted = [
            (it * (self._trust / flux)[..., None]).reshape(flux.size, -1) for it in columns.values()
        ]
        sizes = [it.shape[1] for it in weighted[1:]]
        found = relevant_weights(
            np.hstack([np.empty((flux.size, 0)), *weighted[1:]]), -weighted[0][:, 0],
            np.repeat(np.arange(len(sizes)), sizes), c.NOISE * float(np.linalg.norm(self._trust)),
        )  # fmt: skip
        pieces = zip(groups, np.split(found, np.cumsum(sizes)[:-1]), strict=False)
        self._weights = {first: np.ones(1)} | {
            g: w for g, w in pieces if w.any() or g in self._stiff
        }
        errors = np.abs(self._errors(self._packed()))
        penalty = (
            c.SMOOTHNESS * np.sqrt(np.mean((self._trust * errors) ** 2) * errors.size) + c.NOISE
        )
        prior = penalty * np.kron(
            np.eye(len(self._splines)), np.vstack([moduli.BENDS, np.full(moduli.SIZE, 1e-3)])
        )
        prior = np.pad(prior, ((0, 0), (0, self._packed().size - prior.shape[1])))
        best = least_squares(
            lambda x: np.r_[(self._trust * self._errors(x)).ravel(), prior @ x],
            self._packed(),
            lambda x: np.vstack([(self._trust[..., None] * self._rates(x)).reshape(flux.size, -1), prior]),
            x_scale="jac", max_nfev=c.MODULUS_STEPS, ftol=1e-2,
        ).x  # fmt: skip
        self._exponents, self._weights = self._unpacked(best)
        changes = (self._others[g] @ w for g, w in self._weights.items() if g in self._others)
        self._extra = np.abs(sum(changes, 0 * self._extra))
        rows, flux = self._rows, self._flux(self._exponents)
        lead = Integral(rows.cells, rows.vocabulary.terms[self._start.lead].products)
        noise = rows.noise(lead, lambda it: self._factors(self._exponents, rows.samples.index(it))[0].reshape(rows.cells.weights.shape))
        balance = Balance(self._errors(best), flux, noise / flux)
        self.misfit, trust = misfit(balance.excess[:, inner]), row_weights(balance, inner, rows.outer)
        self._trust = trust / trust.max()

    def equation(self) -> Equation:
        splines = {
            number: replace(spline, weights=weights)
            for (number, spline), weights in zip(
                self._splines.items(), self._exponents, strict=True
            )
        }
        weights = {g: w.reshape(-1, laws.WIDTHS[g.part]) for g, w in self._weights.items()}
        rows = self._rows
        return replace(
            self._start, weights=weights, intervals=rows.intervals, misfit=self.misfit, walls={}, gaps={},
            scheme=rows.scheme, moduli=splines,
        )  # fmt: skip

    def _packed(self) -> Array:
        return np.concatenate([self._exponents.ravel(), *list(self._weights.values())[1:]])

    def _unpacked(self, x: Array) -> tuple[Array, dict[Group, Array]]:
        exponents, rest = np.split(x, [self._exponents.size])
        pieces = np.split(np.r_[1, rest], np.cumsum([w.size for w in self._weights.values()])[:-1])
        return exponents.reshape(self._exponents.shape), dict(
            zip(self._weights, pieces, strict=True)
        )

    def _factors(self, exponents: Array, solve: int) -> Array:
        """The product of the moduli on each stiff term, at the points."""
        each = np.array(
            [bases[solve] @ it for bases, it in zip(self._bases, exponents, strict=True)]
        )
        return np.exp(np.clip(self._acts @ each, -c.LARGEST_EXPONENT, c.LARGEST_EXPONENT))

    def _columns(self, exponents: Array) -> dict[Group, Array]:
        found = np.array([
            [spread @ it for spread, it in zip(spreads, self._factors(exponents, k), strict=True)]
            for k, spreads in enumerate(self._spreads)
        ])  # fmt: skip
        return {g: (found[0, t] - found[1:, t])[..., None] for t, g in enumerate(self._stiff)}

    def _flux(self, exponents: Array) -> Array:
        lead = self._factors(exponents, 0)[0]
        return np.array([matrix @ lead for matrix in self._fluxes]) + self._extra + 1e-300

    def _errors(self, x: Array) -> Array:
        exponents, weights = self._unpacked(x)
        return _combined(self._columns(exponents) | self._others, weights) / self._flux(exponents)

    def _rates(self, x: Array) -> Array:
        """Of the errors r / f, which are (r' - f' r / f) / f."""
        exponents, weights = self._unpacked(x)
        columns, flux = self._columns(exponents) | self._others, self._flux(exponents)
        errors, found = _combined(columns, weights) / flux, []
        factors = [self._factors(exponents, k) for k in range(len(self._spreads))]
        for bases, acts in zip(self._bases, self._acts.T, strict=True):
            each = np.array([
                sum(
                    weights[g][0] * (spreads[t] @ _scaled_rows(basis, own[t])).toarray()
                    for t, g in enumerate(self._stiff) if acts[t]
                )
                for spreads, basis, own in zip(self._spreads, bases, factors, strict=True)
            ])  # fmt: skip
            grown = _scaled_rows(bases[0], factors[0][0])
            growth = np.array([(matrix @ grown).toarray() for matrix in self._fluxes])
            found.append(each[0] - each[1:] - errors[..., None] * growth)
        found += [columns[group] for group in list(weights)[1:]]
        return np.concatenate(found, axis=2) / flux[..., None]


def _combined(columns: Mapping[Group, Array], weights: Mapping[Group, Array]) -> Array:
    return np.sum([columns[group] @ it for group, it in weights.items()], axis=0)


def _scaled_rows(basis: sparse.csr_matrix, factors: Array) -> sparse.csr_matrix:
    found = basis.copy()
    found.data *= np.repeat(factors, np.diff(basis.indptr))
    return found
