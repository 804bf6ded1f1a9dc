"""The search on the solution's fields. docs/search.md explains it, and `descent.py` is its loop.

1. Solve a design with the user's model.
2. Learn from the value and the fields: `twin/` learns the equations, and `local/` a regression.
3. Estimate the sensitivity, by whichever of those predicts the solves (`estimator.py`).
4. Take moving-asymptote steps (`step.py`) within a trust region (`trust.py`).
"""

from .strategy import FieldStrategy

__all__ = ["FieldStrategy"]
