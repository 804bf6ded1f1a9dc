"""The part of a dataclass that is stored with the run."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, ClassVar, TypeVar

import numpy as np

from ...memory import Memory

_T = TypeVar("_T", bound="Stored")


class Stored:
    """`NAMES` belong to the stored format. Each is an attribute's, with spaces for underscores."""

    NAMES: ClassVar[tuple[str, ...]]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def memory(self) -> Memory:
        return {name: np.asarray(getattr(self, name.replace(" ", "_"))) for name in self.NAMES}

    @classmethod
    def recalled(cls: type[_T], memory: Memory, **others: Any) -> _T:
        """`others` give the attributes that `memory` lacks."""
        lists = {it.name for it in fields(cls) if it.default_factory is list}
        for name in (it for it in cls.NAMES if it in memory):
            attribute, value = name.replace(" ", "_"), memory[name]
            others[attribute] = value.tolist() if attribute in lists or not value.ndim else value
        return cls(**others)
