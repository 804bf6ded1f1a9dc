"""The search on the twin.

estimator   the twin as an estimator of the sensitivity
belief      when it may lead, as one transition function
inner       the inner iterations on it between two solves
detours     what it proposes besides: a random design, and restarts
"""
