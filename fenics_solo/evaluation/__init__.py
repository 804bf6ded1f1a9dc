"""Running the objective, here or elsewhere, and keeping what it gave."""
