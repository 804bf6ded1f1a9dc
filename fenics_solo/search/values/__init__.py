"""The default strategy. docs/search.md explains it."""

from .strategy import AutoStrategy

__all__ = ["AutoStrategy"]
