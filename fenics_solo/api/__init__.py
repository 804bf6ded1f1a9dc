"""The entry points for functions of a NumPy array."""
