"""Read what CalculiX has printed to its .dat file."""

from __future__ import annotations

import re
from collections import defaultdict

import numpy as np

from ..memory import Memory
from ..types import Array
from .deck import SECTOR, Deck

_ROWS = r" and time.*\n\s*\n((?: +\d+ .*\n)+)"
_EIGENVALUES = re.compile(r"E I G E N V A L U E   O U T P U T(?:.*\n)+?((?: +\d+ .*\n)+)")


def read_results(deck: Deck, text: str, prefix: str) -> Memory:
    """Name each array by its step, as in `0/displacements`. All have a first axis for the modes.

    `energies` are u·Ku of each cell, and `total` is their sum with that of beams and springs. Under
    heat flow they are those of the conductance, but for its share. `stresses` are the greatest von
    Mises stress in each cell.
    """
    text = re.sub(r"(\d)([-+]\d{3}\b)", r"\1E\2", text)  # Fortran drops the E of a long exponent
    found, scale = defaultdict(list), SECTOR if deck.is_axisymmetric else 1
    pattern = rf"^ (\w[\w ]*?) (?:\(.*\) )?for set ?{prefix}_[NEC](\d+)_{_ROWS}"
    for quantity, step, body in re.findall(pattern, text, re.MULTILINE):
        table = _table(body)
        numbers, values = table[:, 0].astype(np.int64), table[:, 1:]
        if quantity in ("displacements", "forces", "temperatures"):
            nodal = np.zeros((deck.model.numbers.size, values.shape[1]))
            nodal[np.searchsorted(deck.model.numbers, numbers)] = values
            own = {quantity: nodal * (scale if quantity == "forces" else 1)}
        elif quantity == "internal energy":
            energies = 2 * scale * values[:, 0]
            own = {"energies": _on_cells(deck, numbers, energies), "total": energies.sum()}
        elif quantity == "stresses":
            own = {"stresses": _on_cells(deck, numbers, _von_mises(values[:, 1:]), np.maximum)}
        else:
            squares, points = (
                _on_cells(deck, numbers, column) for column in ((values[:, 1:] ** 2).sum(1), 1.0)
            )
            conductivity = deck.of_material("CONDUCTIVITY") + 1e-300
            own = {"energies": deck.volumes * squares / points.clip(1) / conductivity}
        for name, array in own.items():
            found[f"{step}/{name}"].append(array)
    results = {name: np.array(arrays) for name, arrays in found.items()}
    tables = _EIGENVALUES.findall(text)
    return results | {f"eigenvalues {k}": _table(body)[:, 1] for k, body in enumerate(tables)}


def _table(body: str) -> Array:
    numbers = re.sub(
        r" +(?!NaN|Inf)[A-Za-z_]\S*", "", body
    )  # the name of an orientation may follow
    return np.array(numbers.split(), dtype=float).reshape(body.count("\n"), -1)


def _on_cells(deck: Deck, numbers: Array, values: Array | float, join: np.ufunc = np.add) -> Array:
    order, found = np.argsort(deck.numbers), np.zeros(deck.numbers.size)
    rows = order[np.searchsorted(deck.numbers, numbers, sorter=order).clip(max=order.size - 1)]
    own = deck.numbers[rows] == numbers
    join.at(found, rows[own], np.broadcast_to(values, numbers.shape)[own])
    return found


def _von_mises(stresses: Array) -> Array:
    normal, shear = stresses[:, :3], stresses[:, 3:6]
    return np.sqrt(((normal - np.roll(normal, 1, 1)) ** 2).sum(1) / 2 + 3 * (shear**2).sum(1))
