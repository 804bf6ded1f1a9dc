"""How the search's memory in a run directory of format 3 is read. Its tables are those of today."""

from __future__ import annotations

import re

import numpy as np

from ..memory import Memory

FROM_VERSION_3 = ("PRAGMA user_version = 4",)
_BY_PLACE = re.compile(r"twin/(errors|learned/(equation \d+|readouts)/.*)")


def current_memory(old: Memory) -> Memory:
    """Its equations gave their terms by place, so they go, and are fitted to its solves again."""
    if not old or "local errors" in old:
        return old
    new = {name: array for name, array in old.items() if not _BY_PLACE.fullmatch(name)}
    if "twin/status" in old:
        new = {"twin/misled": np.array(False)} | new | {
            "twin/warned": np.array(False), "twin/learned/continued": np.array(False),
            "twin/learned/fitted": np.array("twin/learned/readouts/0" in old),
        }  # fmt: skip
    return new | {"local errors": np.empty(0)}
