"""Keep the import paths of modules that have moved since a release."""

from __future__ import annotations

import importlib
import sys
from importlib import abc, machinery, util
from types import ModuleType

_NOW_AT = {  # the longest match counts
    "plugin.meshes": "plugin.dolfin.meshes",
    "plugin.meshes.cells": "fem.cells",
    "plugin.meshes.hdf5": "report.hdf5",
    "plugin.meshes.pictures": "plugin.dolfin.pictures",
    "plugin.meshes.surface": "report.surface",
    "plugin.meshes.writing": "designs",
    "plugin.shapes": "plugin.dolfin.shapes",
    "plugin.trial": "plugin.dolfin.trial",
    "search.auto": "search.values",
    "search.auto.contender": "search.values.start",
    "search.auto.descent": "search.values.step",
    "search.auto.earnings": "search.values.selection",
    "search.auto.trail": "search.values.archive",
    "search.fields.coarse": "search.coarse",
    "search.fields.walk": "search.fields.twin.inner",
    "search.polish": "search.values.polish",
}


class Moved(abc.MetaPathFinder, abc.Loader):
    def find_spec(self, name: str, *_: object, **__: object) -> machinery.ModuleSpec | None:
        package, _dot, inner = name.partition(".")
        old = max((it for it in _NOW_AT if f"{inner}.".startswith(f"{it}.")), key=len, default="")
        if package != __package__ or not old:
            return None
        new = f"{package}.{_NOW_AT[old]}{inner.removeprefix(old)}"
        return machinery.ModuleSpec(name, self, loader_state=new) if util.find_spec(new) else None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)
