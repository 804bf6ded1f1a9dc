"""Solve the learned equations, in linear, Newton and eigenvalue stages with their adjoints."""
