"""Bases: the few variables that stand for a large field."""
