"""The designs that are allowed: bounds, values, linear rows, and who neighbours whom."""
