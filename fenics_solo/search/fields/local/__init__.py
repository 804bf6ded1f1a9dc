"""The local estimator: the sensitivity as a regression on the fields nearby."""
