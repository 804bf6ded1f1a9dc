"""Candidate terms, and the laws that their coefficients may follow."""
