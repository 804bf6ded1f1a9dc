"""The twin: equations learned from their solutions, and an objective learned from its values.

    terms, laws, equation           what an equation may be made of
    differences, fitting, walls     its weights, from the differences between solves
    identification                  which of all that it is made of
    prediction                      its solution and its adjoint, for any design
    quantities, windows, atoms      what an objective may be made of
    subsets, readout                which of that it is made of
    learner, estimator              when all this is refitted, and when it may lead

Differentiating a model that is inferred from the solutions is the gray-box adjoint of Chen and Wang
(2015, arXiv 1511.04576).
"""
