"""The twin: equations learned from their solutions, and an objective learned from its values.

    terms, kinematics, laws, moduli     what an equation may be made of
    equation                            one such equation
    differences, digits                 the rows that it is fitted to, and their noise
    fitting, relevance, modulation      its weights and its moduli, from those rows
    walls                               what is left at the boundary
    hypotheses, identification          which of all that it is made of
    kernels, helmholtz, filters         filters that have no equation of their own
    modes                               eigenproblems
    physics                             one of those for each field
    stages, prediction                  its solution and its adjoint, for any design
    quantities, windows, atoms          what an objective may be made of
    changes, subsets, readout           which of that it is made of
    heights, norms, peaks, peak_search  objectives that are peaks
    events                              and times of events
    records, learner, estimator         when all this is refitted, and when it may lead
    walk, detours                       the steps on it between two solves, and other proposals
    explanation, diagnosis              what the user is told

Differentiating a model that is inferred from the solutions is the gray-box adjoint of Chen and Wang
(2015, arXiv 1511.04576).
"""
