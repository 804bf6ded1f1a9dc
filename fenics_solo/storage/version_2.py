"""How the search's memory in a run directory of format 2 is read. Its tables are those of today."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..history import Evaluation
from ..memory import Memory, nested

FROM_VERSION_2 = ("PRAGMA user_version = 3",)
_RENAMED = {
    "loop": "loop", "reach": "asymptotes", "last": "last move",
    "design": "centre/design", "latent": "centre/latent", "fields": "centre/fields",
    "margins": "local/margins", "signed": "local/signed", "slacks": "local/first slacks",
    "parameters": "local/parameters", "rows": "local/paths/rows",
    "log_sizes": "local/paths/log sizes", "errors": "local/paths/errors",
    "changes": "local/paths/changes", "steps": "local/watch/steps", "trace": "local/watch/trace",
    "credit": "local/watch/credit", "response": "local/response/change",
    "wait": "local/response/wait",
}  # fmt: skip


def current_memory(old: Memory, evaluations: Sequence[Evaluation]) -> Memory:
    """What the search had learned, under the names of format 3. There was no twin."""
    if "turns" not in old:
        return old
    generator, predicted, radius, _, lost = json.loads(str(old["state"]))
    melts, turns = (json.loads(str(old.get(k, "{}"))) for k in ("melts", "turns"))
    drafts, spreading = melts.get("drafts"), melts.get("spreading")
    new: dict[str, Any] = {
        "generator": json.dumps(generator), "phase": "anchor" if lost else "descend",
        "local/radius": radius, "local/margins": [],
        "local/spreading": np.array([] if spreading is None else [spreading], dtype=bool),
        "restarts/twin restarts": 0, "restarts/fruitless restarts": 0,
        "restarts/best before restart": np.inf,
    }  # fmt: skip
    turns = {"fruitless": 0} | turns
    new |= nested("schedule", {name.replace("_", " "): value for name, value in turns.items()})
    new |= nested("progress", {
        "predicted": predicted, "restarts": melts.get("count", 0),
        "age": melts.get("age", 0), "early cost": melts.get("early_cost", np.nan),
        "gains": melts.get("gains", []),
    })  # fmt: skip
    new |= nested("drafting", {
        "active": np.array(drafts is not None), "sharpness": melts.get("sharpness", 1),
        "steps": melts.get("staged", 0), "unproved": np.array(drafts or 0),
    })  # fmt: skip
    new |= {name: old[key] for key, name in _RENAMED.items() if key in old}
    if "design" in old:
        # Only the soft minimum of many constraints was kept, but the evaluation has them all.
        centre = next((e for e in evaluations if np.array_equal(e.x, old["design"])), None)
        if centre is None:
            return {name: np.asarray(it) for name, it in new.items() if "centre/" not in name}
        new |= {"centre/cost": old["outputs"][0, 0], "centre/slacks": centre.inequalities}
        new["centre/residuals"] = centre.equalities
        if old["peak"].size and "bias" in old:
            peak = dict(zip(("output", "candidate", "factor", "stage"), old["peak"], strict=True))
            new |= nested("local/peak", peak | {"bias": old["bias"]})
    return {name: np.asarray(value) for name, value in new.items()}
