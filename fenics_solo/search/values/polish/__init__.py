"""Quadratic models, for few variables: of a narrow valley, and of the trend beneath ripples."""

from .polisher import Polisher
from .scan import Scan
from .trend import Trend

__all__ = ["Polisher", "Scan", "Trend"]
