"""Learn the objective, or a constraint, as a function of the fields, from one number a solve.

    f(z') - f(z) = Σ_a w_a (atom_a(z') - atom_a(z)) + remainder

Most often a few named atoms fit to round-off, which a handful of solves then proves. Otherwise the
remainder is a quantity under an unknown smooth window, such as data that the model does not show:
a Gaussian process on the bells. The evidence chooses the atoms, that quantity and its smoothness.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ....fem.layout import Kind
from ....types import Array
from . import constants as c
from .atoms import Atoms, Family, Functional
from .subsets import Subset, best_subset, forward_subset, scored


class ExactReadout:
    """A sum of the named atoms `chosen`."""

    def __init__(self, atoms: Atoms, chosen: Sequence[int], values: Array) -> None:
        self.chosen, table = tuple(chosen), _Changes(atoms.values_of(chosen), values)
        fit = scored(
            table.atoms, table.data, _costs(len(atoms.named))[: len(chosen)], range(len(chosen))
        )
        weights = dict(zip(chosen, (fit.weights * table.units).tolist(), strict=True))
        self._functional, self.error = atoms.functional(weights), fit.error
        self.is_proven = fit.error < c.EXACT_VALUE and fit.score < -c.PROOF
        self.formula = _formula(atoms, weights)

    def draw(self, rng: np.random.Generator | None, spread: float) -> Functional:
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
    named: _Changes
    local: _Changes
    columns: Array  # of the chosen atoms, in the named and the local ones end to end
    remainder: _Remainder
    error: float
    chosen: tuple[int, ...] = ()
    is_proven: bool = False

    @property
    def formula(self) -> str:
        named, _ = self._weights(None, 0)
        parts = [_formula(self.atoms, named)] if named else []
        if count := len(self.columns) - len(named):
            parts.append(f"{count} local integral{'s' * (count > 1)}")
        return " + ".join(filter(None, [*parts, self.remainder.name])) or "nothing"

    def draw(self, rng: np.random.Generator | None, spread: float) -> Functional:
        """The mean, plus `spread` times a draw from the uncertainty."""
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


Readout = ExactReadout | LearnedReadout


def fit_readout(atoms: Atoms, values: Array, hint: Sequence[int]) -> Readout:
    """`values` has one for each solve. `hint` holds the atoms that last fitted exactly."""
    usable = hint and max(hint) < len(atoms.named) and len(hint) < len(values) - 1
    if usable and (known := ExactReadout(atoms, hint, values)).is_proven:
        return known
    named = _Changes(atoms.named_values, values)
    live = named.distinct()
    costs = _costs(live.size)
    best = best_subset(named.atoms[:, live], named.data, costs)
    if best.error < c.EXACT_VALUE and best.columns:
        exact = ExactReadout(atoms, live[list(best.columns)].tolist(), values)
        if exact.is_proven:
            return exact
    return _learned(atoms, named, live, best, values)


def _learned(atoms: Atoms, named: _Changes, live: Array, plain: Subset, values: Array) -> Readout:
    local = _Changes(atoms.local_values, values, named.lengths)
    everything = np.r_[live, named.units.size + np.arange(local.units.size)]
    table = np.hstack([named.atoms[:, live], local.atoms])
    costs = np.r_[_costs(live.size), _costs(local.units.size)]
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
    columns = everything[pool[list(best.columns)]]
    return LearnedReadout(atoms, named, local, columns, remainder, best.error)


def _remainders(atoms: Atoms, local: _Changes) -> Iterator[_Remainder]:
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
        name = " + ".join(f"∫ (a learned window) {it.quantity.name} {it.window}" for it in families)
        for finest in range(scales[-1] + 1):
            shares = c.ROUGHNESS ** np.maximum(np.arange(scales[-1] + 1) - finest, 0)
            kernel, deviations = np.diag(errors**2), np.zeros(sizes.size)
            for *_, where in families:
                own = np.tensordot(shares**2, kernels[where.start], 1)
                unit = np.trace(own) / count * len(families)
                kernel += own / unit
                deviations[where] = shares[scales] * sizes[where] / np.sqrt(unit)
            yield _Remainder(name, deviations, errors, kernel)


def _sets(families: Sequence[Family]) -> Iterator[list[Family]]:
    """Each alone. Then |u - d|² for unknown d: every linear one, without and with a square."""
    yield from ([family] for family in families)
    for window in dict.fromkeys(it.window for it in families):
        own = [it for it in families if it.window == window]
        solved = [it for it in own if all(f.kind is Kind.SOLVED for f in it.quantity.fields)]
        linear = [it for it in solved if it.quantity.is_linear and len(it.quantity.fields) == 1]
        squares = [it for it in solved if not it.quantity.is_linear and "∇" not in it.quantity.name]
        yield from [linear] * (len(linear) > 1)
        yield from ([*linear, square] for square in squares[:1] if linear)


class _Changes:
    """The changes from each solve to the next, with every row and every column of unit size.

    `units` turn the weights of these columns into those of the atoms.
    """

    def __init__(self, atoms: Array, values: Array, lengths: Array | None = None) -> None:
        changes, data = np.diff(atoms, axis=0), np.diff(values)
        changes[:, np.ptp(atoms, axis=0) <= c.UNCHANGED * np.abs(atoms).max(axis=0)] = 0
        if lengths is None:
            # A short step's change is known no better than round-off in the values allows.
            table = _unit_columns(np.column_stack([changes, data]))[0]
            lengths = np.sqrt(np.mean(table**2, axis=1))
            lengths = np.maximum(lengths, c.SHORTEST_STEP * lengths.max() + 1e-300)
        self.lengths = lengths
        self.atoms, sizes = _unit_columns(changes / lengths[:, None])
        self.data, size = _unit_columns(data / lengths)
        self.units = np.where(self.atoms.any(axis=0), size / sizes, 0)

    def distinct(self) -> Array:
        """The first of each set of columns that are alike but for round-off."""
        live = np.flatnonzero(self.units)
        marks = np.round(np.cos(np.arange(len(self.data))) @ self.atoms[:, live], c.DISTINCT_DIGITS)
        return live[np.sort(np.unique(np.abs(marks), return_index=True)[1])]


def _unit_columns(table: Array) -> tuple[Array, Array]:
    largest = np.abs(table).max(axis=0) + 1e-300
    sizes = largest * np.sqrt(np.mean((table / largest) ** 2, axis=0)) + 1e-300
    return table / sizes, sizes


def _costs(count: int) -> Array:
    return np.full(count, 2 * np.log(count + 1))


def _whitening(kernel: Array) -> Array:
    return solve_triangular(np.linalg.cholesky(kernel), np.eye(len(kernel)), lower=True)


def _formula(atoms: Atoms, weights: dict[int, float]) -> str:
    parts = (f"{weight:.4g} {atoms.named[number].name}" for number, weight in weights.items())
    return " + ".join(parts).replace("+ -", "- ")
