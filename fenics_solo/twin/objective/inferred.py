"""Learn the objective, or a constraint, as a function of the fields, from one number a solve.

    f(z') - f(z) = Σ_a w_a (candidate_a(z') - candidate_a(z)) + remainder

Most often a few named candidates fit to round-off, which a handful of solves then proves. Otherwise
the remainder is a quantity under an unknown smooth window, such as data that the model does not
show: a Gaussian process on the radial basis functions. The evidence chooses the candidates, that
quantity and its smoothness.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from ...fem.layout import Kind
from ...types import Array
from .. import constants as c
from .candidates import Candidates, Family, Functional, Sum
from .changes import Changes
from .events import fit_event
from .peak_search import fit_peak
from .peaks import PEAK, recalled_peak
from .subsets import Subset, best_subset, cost_among, forward_subset, scored


class OutputModel(Protocol):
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
        """Return the mean, plus `spread` times a draw from the uncertainty, with any peak rounded
        off."""


class ExactOutput:
    """A sum of the named candidates `chosen`."""

    has_kinks = is_uncertain = False

    def __init__(self, candidates: Candidates, chosen: Sequence[int], values: Array) -> None:
        self.hint, table = (
            np.array(chosen, dtype=float),
            Changes(candidates.values_of(chosen), values),
        )
        fit = scored(
            table.candidates,
            table.data,
            _costs(len(candidates.named))[: len(chosen)],
            range(len(chosen)),
        )
        weights = dict(zip(chosen, (fit.weights * table.units).tolist(), strict=True))
        self._functional, self.error = candidates.functional(weights), fit.error
        self.is_proven = fit.error < candidates.tolerance(values) and fit.score < -c.PROOF
        self.formula = _formula(candidates, weights)

    def draw(self, rng: np.random.Generator | None, spread: float, sharpness: float) -> Sum:
        return self._functional


class _Remainder(NamedTuple):
    """Prior deviations of the local candidates' weights, and of each row's own error."""

    name: str
    deviations: Array | None
    errors: Array
    kernel: Array


@dataclass
class UncertainOutput:
    """The posterior of an output model that no named candidates give exactly."""

    candidates: Candidates
    named: Changes
    local: Changes
    columns: Array  # of the chosen candidates, in the named and the local ones end to end
    remainder: _Remainder
    error: float
    hint: Array  # named candidates that fit exactly, but as yet perhaps by luck
    is_proven = has_kinks = False

    @property
    def is_uncertain(self) -> bool:
        return self.remainder.deviations is not None

    @property
    def formula(self) -> str:
        named, _ = self._weights(None, 0)
        parts = [_formula(self.candidates, named)] if named else []
        if count := len(self.columns) - len(named):
            parts.append(f"{count} local integral{'s' * (count > 1)}")
        return " + ".join(filter(None, [*parts, self.remainder.name])) or "nothing"

    def draw(self, rng: np.random.Generator | None, spread: float, sharpness: float) -> Sum:
        return self.candidates.functional(*self._weights(rng, spread))

    def _weights(
        self, rng: np.random.Generator | None, spread: float
    ) -> tuple[dict[int, float], Array]:
        _, deviations, errors, kernel = self.remainder
        data, table = self.named.data, self.local.candidates
        local = np.zeros(table.shape[1])
        if rng is not None and spread and deviations is not None:
            # Matheron's rule turns a draw from the prior into one from the posterior.
            local = spread * self.error * deviations * rng.standard_normal(local.size)
            data = (
                data - table @ local - spread * self.error * errors * rng.standard_normal(data.size)
            )
        whitening = _whitening(kernel)
        chosen = np.hstack([self.named.candidates, table])[:, self.columns]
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


def infer_output(candidates: Candidates, values: Array, hint: Array) -> OutputModel:
    """`values` has one for each solve."""
    peak = recalled_peak(candidates, values, hint) if hint.size and hint[0] == PEAK else None
    known: OutputModel | None = peak
    if 0 < hint.size < len(values) - 1 and hint[0] >= 0 and hint.max() < len(candidates.named):
        known = ExactOutput(candidates, hint.astype(int).tolist(), values)
    if known is not None and known.is_proven:
        return known
    named = Changes(candidates.named_values, values)
    live = named.distinct()
    costs = _costs(live.size)
    best = best_subset(
        named.candidates[:, live], named.data, costs, tolerance := candidates.tolerance(values)
    )
    if best.error < tolerance and best.columns:
        exact = ExactOutput(candidates, live[list(best.columns)].tolist(), values)
        if exact.is_proven:
            return exact
    for fit in (fit_event, partial(fit_peak, known=peak)):
        found = fit(candidates, values)
        if found and (found.is_proven or found.error < min(c.ROUGH_MISFIT, c.GAIN * best.error)):
            return found
    return _learned(candidates, named, live, best, values)


def _learned(
    candidates: Candidates, named: Changes, live: Array, plain: Subset, values: Array
) -> OutputModel:
    local = Changes(candidates.local_values, values, named.lengths)
    everything = np.r_[live, named.units.size + np.arange(local.units.size)]
    table = np.hstack([named.candidates[:, live], local.candidates])
    usual = np.array([candidates.named[number].usual for number in live], dtype=bool)
    shares = np.where(usual, usual.sum(), (~usual).sum())  # each kind has half of the prior
    costs = np.r_[cost_among(2 * shares), _costs(local.units.size)]
    # The local candidates that help at all join the named ones, as the search below cannot try all.
    picked = forward_subset(table, named.data, costs, c.MOST_LOCAL_SUMMANDS)
    pool = np.union1d(np.arange(live.size), np.array(picked[-1].columns, dtype=int))
    known = [np.searchsorted(pool, subset.columns).tolist() for subset in (plain, *picked)]
    table, costs, found = table[:, pool], costs[pool], []
    for remainder in _remainders(candidates, local):
        whitening = _whitening(remainder.kernel)
        white = whitening @ table, whitening @ named.data, costs
        tried = forward_subset(*white, c.SUMMANDS_BESIDE_REMAINDER)
        tried += [
            scored(*white, columns)
            for columns in (known if remainder.deviations is None else known[:1])
        ]
        best = min(tried, key=lambda subset: subset.score)
        found.append((best.score - 2 * np.log(np.diag(whitening)).sum(), best, remainder))
    _, best, remainder = min(found, key=lambda option: option[0])
    columns = everything[pool[list(best.columns)]]
    hint = 1.0 * live[list(plain.columns) if plain.error < candidates.tolerance(values) else []]
    return UncertainOutput(candidates, named, local, columns, remainder, best.error, hint)


def _remainders(candidates: Candidates, local: Changes) -> Iterator[_Remainder]:
    count = len(local.data)
    for growth in c.AGEING:  # as when the objective is a root or a logarithm of the candidates
        errors = growth ** np.arange(count)[::-1]
        yield _Remainder("", None, errors, np.diag(errors**2))
    if not local.data.any():  # a value that never changes
        return
    errors = np.full(count, c.NUGGET)
    sizes = 1 / np.where(local.units != 0, local.units, np.inf)
    raw, kernels = local.candidates * sizes, {}
    for family in candidates.families:
        own, scales = raw[:, family.where], family.rbfs.scales
        parts = (own[:, scales == scale] for scale in range(scales[-1] + 1))
        kernels[family.where.start] = np.array([part @ part.T for part in parts])
    for families in _sets([family for family in candidates.families if raw[:, family.where].any()]):
        scales = families[0].rbfs.scales
        names = (
            f"∫ (a learned window) {family.quantity.name} {family.window}" for family in families
        )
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


def _sets(families: Sequence[Family]) -> Iterator[list[Family]]:
    """Yield each alone, and then |u - d|² for unknown d: every linear one, without and with a
    square."""
    yield from ([family] for family in families)
    for window in dict.fromkeys(family.window for family in families):
        own = [family for family in families if family.window == window]
        solved = [
            family for family in own if all(f.kind is Kind.SOLVED for f in family.quantity.fields)
        ]
        linear = [
            family
            for family in solved
            if family.quantity.is_linear and len(family.quantity.fields) == 1
        ]
        squares = [
            family
            for family in solved
            if not family.quantity.is_linear and "∇" not in family.quantity.name
        ]
        yield from [linear] * (len(linear) > 1)
        yield from ([*linear, square] for square in squares[:1] if linear)


def _costs(count: int) -> Array:
    return cost_among(np.full(count, count + 1))


def _whitening(kernel: Array) -> Array:
    return solve_triangular(
        np.linalg.cholesky(kernel), np.eye(len(kernel)), lower=True, check_finite=False
    )


def _formula(candidates: Candidates, weights: dict[int, float]) -> str:
    parts = (f"{weight:.4g} {candidates.named[number].name}" for number, weight in weights.items())
    return " + ".join(parts).replace("+ -", "- ")
