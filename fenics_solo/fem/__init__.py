"""A mesh and its fields as arrays: quadrature, sampling, integrals and sparse solves."""
