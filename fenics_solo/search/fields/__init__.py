"""The strategy that learns from the solution's fields. docs/search.md explains it."""

from .strategy import FieldStrategy

__all__ = ["FieldStrategy"]
