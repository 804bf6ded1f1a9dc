"""Gradient methods to compare with. The search never uses them."""
