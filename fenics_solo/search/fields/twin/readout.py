"""Learn the objective, or a constraint, as a function of the fields, from one number a solve.

    f(z') - f(z) = Σ_a w_a (atom_a(z') - atom_a(z)) + remainder

Most often a few named atoms fit to round-off, which a handful of solves then proves. Otherwise the
remainder is a quantity under an unknown smooth window, such as data that the model does not show:
a Gaussian process on the bells. The evidence chooses the atoms, that quantity and its smoothness.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from ....fem.layout import Kind
from ....types import Array
from . import constants as c
from .atoms import Atoms, Family, Functional, Sum
from .changes import Changes
from .events import fit_event
from .peak_search import fit_peak
from .peaks import PEAK, recalled_peak
from .subsets import Subset, best_subset, cost_among, forward_subset, scored


class Readout(Protocol):
    """`hint` holds what it takes to try one that has fitted exactly again, without a search."""

    @property
    def formula(self) -> str: ...

    @property
    def hint(self) -> Array: ...

    @property
    def is_proven(self) -> bool: ...

    @property
    def has_kinks(self) -> bool: ...

    @property
    def is_uncertain(self) -> bool:
        """Whether its draws differ."""

    def draw(self, rng: np.random.Generator | None, spread: float, sharpness: float) -> Functional:
        """The mean, plus `spread` times a draw from the uncertainty, with any peak rounded off."""


class ExactReadout:
    """A sum of the named atoms `chosen`."""

    has_kinks = is_uncertain = False

    def __init__(self, atoms: Atoms, chosen: Sequence[int], values: Array) -> None:
        self.hint, table = np.array(chosen, dtype=float), Changes(atoms.values_of(chosen), values)
        fit = scored(
            table.atoms, table.data, _costs(len(atoms.named))[: len(chosen)], range(len(chosen))
        )
        weights = dict(zip(chosen, (fit.weights * table.units).tolist(), strict=True))
        self._functional, self.error = atoms.functional(weights), fit.error
        self.is_proven = fit.error < atoms.tolerance(values) and fit.score < -c.PROOF
        self.formula = _formula(atoms, weights)

    def draw(self, rng: np.random.Generator | None, spread: float, sharpness: float) -> Sum:
        return self._functional


class _Remainder(NamedTuple):
    """Prior deviations of the local atoms' weights, and of each row's own error."""

    name: str
    deviations: Array | None
    errors: Array
    kernel: Array


@dataclass
class LearnedReadout:
    """The posterior of a readout that no named atoms give exactly."""

    atoms: Atoms
    named: Changes
    local: Changes
    columns: Array  # of the chosen atoms, in the named and the local ones end to end
    remainder: _Remainder
    error: float
    hint: Array  # named atoms that fit exactly, but as yet perhaps by luck
    is_proven = has_kinks = False

    @property
    def is_uncertain(self) -> bool:
        return self.remainder.deviations is not None

    @property
    def formula(self) -> str:
        named, _ = self._weights(None, 0)
        parts = [_formula(self.atoms, named)] if named else []
        if count := len(self.columns) - len(named):
            parts.append(f"{count} local integral{'s' * (count > 1)}")
        return " + ".join(filter(None, [*parts, self.remainder.name])) or "nothing"

    def draw(self, rng: np.random.Generator | None, spread: float, sharpness: float) -> Sum:
        return self.atoms.functional(*self._weights(rng, spread))

    def _weights(
        self, rng: np.random.Generator | None, spread: float
    ) -> tuple[dict[int, float], Array]:
        _, deviations, errors, kernel = self.remainder
        data, table = self.named.data, self.local.atoms
        local = np.zeros(table.shape[1])
        if rng is not None and spread and deviations is not None:
            # Matheron's rule turns a draw from the prior into one from the posterior.
            local = spread * self.error * deviations * rng.standard_normal(local.size)
            data = (
                data - table @ local - spread * self.error * errors * rng.standard_normal(data.size)
            )
        whitening = _whitening(kernel)
        chosen = np.hstack([self.named.atoms, table])[:, self.columns]
        weights = np.linalg.lstsq(whitening @ chosen, whitening @ data, rcond=1e-14)[0]
        if deviations is not None:
            dual = whitening.T @ (whitening @ (data - chosen @ weights))
            local += deviations**2 * (dual @ table)
        count, named = self.named.units.size, {}
        for column, weight in zip(self.columns.tolist(), weights.tolist(), strict=True):
            if column < count:
                named[column] = weight * self.named.units[column]
            else:
                local[column - count] += weight
        return named, local * self.local.units


def fit_readout(atoms: Atoms, values: Array, hint: Array) -> Readout:
    """`values` has one for each solve."""
    peak = recalled_peak(atoms, values, hint) if hint.size and hint[0] == PEAK else None
    known: Readout | None = peak
    if 0 < hint.size < len(values) - 1 and hint[0] >= 0 and hint.max() < len(atoms.named):
        known = ExactReadout(atoms, hint.astype(int).tolist(), values)
    if known is not None and known.is_proven:
        return known
    named = Changes(atoms.named_values, values)
    live = named.distinct()
    costs = _costs(live.size)
    best = best_subset(
        named.atoms[:, live], named.data, costs, tolerance := atoms.tolerance(values)
    )
    if best.error < tolerance and best.columns:
        exact = ExactReadout(atoms, live[list(best.columns)].tolist(), values)
        if exact.is_proven:
            return exact
    for fit in (fit_event, partial(fit_peak, known=peak)):
        found = fit(atoms, values)
        if found and (found.is_proven or found.error < min(c.ROUGH_MISFIT, c.GAIN * best.error)):
            return found
    return _learned(atoms, named, live, best, values)


def _learned(atoms: Atoms, named: Changes, live: Array, plain: Subset, values: Array) -> Readout:
    local = Changes(atoms.local_values, values, named.lengths)
    everything = np.r_[live, named.units.size + np.arange(local.units.size)]
    table = np.hstack([named.atoms[:, live], local.atoms])
    usual = np.array([atoms.named[number].usual for number in live], dtype=bool)
    shares = np.where(usual, usual.sum(), (~usual).sum())  # each kind has half of the prior
    costs = np.r_[cost_among(2 * shares), _costs(local.units.size)]
    # The local atoms that help at all join the named ones, as the search below cannot try all.
    picked = forward_subset(table, named.data, costs, c.MOST_LOCAL_ATOMS)
    pool = np.union1d(np.arange(live.size), np.array(picked[-1].columns, dtype=int))
    known = [np.searchsorted(pool, it.columns).tolist() for it in (plain, *picked)]
    table, costs, found = table[:, pool], costs[pool], []
    for remainder in _remainders(atoms, local):
        whitening = _whitening(remainder.kernel)
        white = whitening @ table, whitening @ named.data, costs
        tried = forward_subset(*white, c.ATOMS_BESIDE_REMAINDER)
        tried += [
            scored(*white, it) for it in (known if remainder.deviations is None else known[:1])
        ]
        best = min(tried, key=lambda it: it.score)
        found.append((best.score - 2 * np.log(np.diag(whitening)).sum(), best, remainder))
    _, best, remainder = min(found, key=lambda it: it[0])
    timed = [np.r_[it.where] for it in atoms.families if it.quantity.timed]
    if timed and remainder.deviations is not None and remainder.deviations[np.array(timed)].any():
        chosen = table[:, list(best.columns)]
        remainder = _shared_in_time(remainder, np.array(timed), local.atoms, chosen, named.data)
        whitening = _whitening(remainder.kernel)
        best = scored(whitening @ table, whitening @ named.data, costs, best.columns)
    columns = everything[pool[list(best.columns)]]
    hint = 1.0 * live[list(plain.columns) if plain.error < atoms.tolerance(values) else []]
    return LearnedReadout(atoms, named, local, columns, remainder, best.error, hint)


def _remainders(atoms: Atoms, local: Changes) -> Iterator[_Remainder]:
    count = len(local.data)
    for growth in c.AGEING:  # as when the objective is a root or a logarithm of the atoms
        errors = growth ** np.arange(count)[::-1]
        yield _Remainder("", None, errors, np.diag(errors**2))
    errors = np.full(count, c.NUGGET)
    sizes = 1 / np.where(local.units != 0, local.units, np.inf)
    raw, kernels = local.atoms * sizes, {}
    for family in atoms.families:
        own, scales = raw[:, family.where], family.bells.scales
        parts = (own[:, scales == scale] for scale in range(scales[-1] + 1))
        kernels[family.where.start] = np.array([part @ part.T for part in parts])
    for families in _sets([it for it in atoms.families if raw[:, it.where].any()]):
        scales = families[0].bells.scales
        names = (f"∫ (a learned window) {it.quantity.name} {it.window}" for it in families)
        name = " + ".join(dict.fromkeys(names))
        for finest in range(scales[-1] + 1):
            shares = c.ROUGHNESS ** np.maximum(np.arange(scales[-1] + 1) - finest, 0)
            kernel, deviations = np.diag(errors**2), np.zeros(sizes.size)
            for *_, where in families:
                own = np.tensordot(shares**2, kernels[where.start], 1)
                unit = np.trace(own) / count * len(families)
                kernel += own / unit
                deviations[where] = shares[scales] * sizes[where] / np.sqrt(unit)
            yield _Remainder(name, deviations, errors, kernel)


def _shared_in_time(
    remainder: _Remainder, timed: Array, table: Array, chosen: Array, data: Array
) -> _Remainder:
    """Hidden data tends to keep its shape, so each bell learns one variance for all times.

    `timed` has the columns of `table` as (time, bell). With B the whitened columns of unit prior,
    less what the `chosen` atoms explain, a variance is scaled by Σ μ² / Σ γ, where μ = Bᵀ y and
    γ = diag BᵀB (Tipping 2001, equations 16 and 17).
    """
    name, deviations, errors, kernel = remainder
    assert deviations is not None
    deviations = deviations.copy()
    for _ in range(c.SHARING_ROUNDS):
        whitening = _whitening(kernel)
        known = whitening @ chosen
        rest = whitening - known @ np.linalg.pinv(known) @ whitening
        y, columns = rest @ data, rest @ (table * deviations)
        squares = (y @ columns) ** 2 * max(y.size - known.shape[1], 1) / (y @ y + 1e-300)
        gained, expected = (
            it[timed].sum(axis=0) + c.SHARING_PRIOR for it in (squares, (columns**2).sum(axis=0))
        )
        deviations[timed] *= np.sqrt(gained / expected)
        kernel = np.diag(errors**2) + (table * deviations**2) @ table.T
    return _Remainder(name, deviations, errors, kernel)


def _sets(families: Sequence[Family]) -> Iterator[list[Family]]:
    """Each alone. Then |u - d|² for unknown d: every linear one, without and with a square."""
    yield from ([family] for family in families)
    for window in dict.fromkeys(it.window for it in families):
        own = [it for it in families if it.window == window]
        solved = [it for it in own if all(f.kind is Kind.SOLVED for f in it.quantity.fields)]
        linear = [it for it in solved if it.quantity.timed]
        linear = linear or [
            it for it in solved if it.quantity.is_linear and len(it.quantity.fields) == 1
        ]
        squares = [it for it in solved if not it.quantity.is_linear and "∇" not in it.quantity.name]
        yield from [linear] * (len(linear) > 1)
        yield from ([*linear, square] for square in squares[:1] if linear)


def _costs(count: int) -> Array:
    return cost_among(np.full(count, count + 1))


def _whitening(kernel: Array) -> Array:
    return solve_triangular(np.linalg.cholesky(kernel), np.eye(len(kernel)), lower=True)


def _formula(atoms: Atoms, weights: dict[int, float]) -> str:
    parts = (f"{weight:.4g} {atoms.named[number].name}" for number, weight in weights.items())
    return " + ".join(parts).replace("+ -", "- ")
