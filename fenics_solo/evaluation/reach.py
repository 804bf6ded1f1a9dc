"""The numbers that a Python callable can get at, to see whether a callback has changed any."""

from __future__ import annotations

import functools
import inspect
import itertools
import sysconfig
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_MOST_OBJECTS, _MOST_MEMBERS = 3000, 100  # a setting lies near the model, and not in a long list
_MOST_ENTRIES = 100_000  # of an array: a larger one is sampled
_LIBRARIES = sysconfig.get_path("stdlib"), "site-packages", "dist-packages"


def reached(roots: Iterable[object]) -> list[object]:
    """Values found through closures, globals, attributes and containers, nearest first."""
    waiting, found = deque(roots), []
    seen: dict[int, object] = {}  # which also keeps each id in use
    while waiting and len(seen) < _MOST_OBJECTS:
        thing = waiting.popleft()
        if (value := value_of(thing)) is not None:
            found.append(value)
        elif id(thing) not in seen:
            seen[id(thing)] = thing
            waiting.extend(itertools.islice(_members(thing), _MOST_MEMBERS))
    return found


@functools.singledispatch
def value_of(thing: object) -> object:
    """Something to compare, or None for what has to be looked into. The plugin adds its types."""
    return repr(thing) if isinstance(thing, Number | str | np.bool_) else None


@value_of.register
def _value_of_array(array: np.ndarray) -> object:
    return zlib.crc32(np.asarray(array).flat[:: array.size // _MOST_ENTRIES + 1].tobytes())


def _members(thing: Any) -> Iterator[object]:
    if isinstance(thing, dict):
        yield from list(thing.values())
    elif isinstance(thing, list | tuple):
        yield from thing[-_MOST_MEMBERS:]
    elif isinstance(thing, functools.partial):
        yield from (thing.func, thing.args, thing.keywords)
    elif isinstance(thing, MethodType):
        yield from (thing.__self__, thing.__func__)
    elif isinstance(thing, FunctionType):
        yield from _used_by(thing)
    elif isinstance(thing, type):
        yield from vars(thing).values() if _is_users(inspect.getmodule(thing)) else ()
    elif not isinstance(thing, ModuleType):
        yield from (getattr(thing, "__dict__", None), type(thing))


def _used_by(function: FunctionType) -> Iterator[object]:
    yield from (function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    if _is_users(inspect.getmodule(function)):
        names = list(_names(function.__code__))
        for thing in (function.__globals__.get(name) for name in names):
            if isinstance(thing, ModuleType):  # of settings, perhaps
                yield from (vars(thing).get(name) for name in names if _is_users(thing))
            elif thing is not None:
                yield thing


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _is_users(module: ModuleType | None) -> bool:
    name = getattr(module, "__name__", "__main__")
    if name == "__main__":
        return True
    file = getattr(module, "__file__", None)
    ours = name.partition(".")[0] == "fenics_solo"
    return not (ours or file is None or any(folder in file for folder in _LIBRARIES))
