"""A layout as named arrays, so that a twin can be stored and used without its model."""

from __future__ import annotations

import json
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..memory import Memory, nested, part
from .layout import Field, Kind, Layout
from .mesh import Mesh, Space

_SPACE_ARRAYS = "nodes", "doflocs", "expansion"


def layout_memory(layout: Layout) -> Memory:
    spaces = list(dict.fromkeys(field.space for field in layout.fields))
    number = {field: k for k, field in enumerate(layout.fields)}

    def numbers(fields: Sequence[Field | None]) -> list[int]:
        return [number[field] for field in fields if field is not None]

    fields = [
        (f.name, f.kind.value, spaces.index(f.space), f.components, f.start, f.solve)
        for f in layout.fields
    ]
    described = {
        "cell": layout.mesh.kind, "degrees": [space.degree for space in spaces], "fields": fields,
        "links": [
            [numbers(links) for links in (f.inputs, [f.eigenvalue], [f.positions], f.siblings[:1])]
            for f in layout.fields
        ],
        "opaque": layout.opaque,
        "series": [numbers(steps) for steps in layout.series],
        "views": list(layout.views), "matrix": layout.matrix.shape,
    }  # fmt: skip
    memory = {
        "described": np.array(json.dumps(described, default=int).encode()),
        "points": layout.mesh.points, "cells": layout.mesh.cells, "offset": layout.offset,
        "entries": layout.matrix.data, "columns": layout.matrix.indices,
        "row starts": layout.matrix.indptr,
    }  # fmt: skip
    memory |= {} if layout.mesh.curved is None else {"curved": layout.mesh.curved}
    for k, space in enumerate(spaces):
        arrays = {name: getattr(space, name) for name in _SPACE_ARRAYS}
        memory |= nested(f"space {k}", {name: a for name, a in arrays.items() if a is not None})
    memory |= {f"values {k}": f.values for k, f in enumerate(layout.fields) if f.values is not None}
    return memory | {f"view {k}": view for k, view in enumerate(layout.views.values())}


def recalled_layout(memory: Memory) -> Layout:
    described = json.loads(memory["described"].item())
    mesh = Mesh(described["cell"], memory["points"], memory["cells"].T)
    mesh.curved = memory.get("curved")
    spaces = [
        Space(mesh, degree, **part(memory, f"space {k}"))
        for k, degree in enumerate(described["degrees"])
    ]
    fields = [
        Field(
            name,
            Kind(kind),
            spaces[space],
            components,
            start,
            solve,
            values=memory.get(f"values {k}"),
        )
        for k, (name, kind, space, components, start, solve) in enumerate(described["fields"])
    ]
    families: dict[int, list[Field]] = {}
    for field, (inputs, eigenvalue, positions, eldest) in zip(
        fields, described["links"], strict=True
    ):
        field.inputs = [fields[k] for k in inputs]
        field.eigenvalue, field.positions = (
            fields[k[0]] if k else None for k in (eigenvalue, positions)
        )
        for k in eldest:
            field.siblings = families.setdefault(k, [])
            families[k].append(field)
    arrays = memory["entries"], memory["columns"], memory["row starts"]
    return Layout(
        mesh, fields, sparse.csr_matrix(arrays, tuple(described["matrix"])), memory["offset"],
        described["opaque"],
        [[fields[k] for k in steps] for steps in described["series"]], recalled_views(memory),
    )  # fmt: skip


def recalled_views(memory: Memory) -> Memory:
    names = json.loads(memory["described"].item())["views"]
    return {name: memory[f"view {k}"] for k, name in enumerate(names)}
