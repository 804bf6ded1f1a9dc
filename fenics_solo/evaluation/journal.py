"""The former home of `storage.journal`, for programs that import from it."""

from ..storage.journal import Journal, load_run

__all__ = ["Journal", "load_run"]
