"""The search on arrays. It knows nothing of FEniCS, files or processes."""
