"""The only code that imports DOLFIN or pyadjoint."""

from .meshes import pictures  # noqa: F401  (it teaches `plot` to draw a Function)
