"""The problems that are measured. Tests use small versions of them."""
