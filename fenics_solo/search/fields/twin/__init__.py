"""The twin: equations learned from their solutions, and an objective learned from its values.

    terms, laws, coefficients    what an equation may be made of
    identification, walls        which of those it is made of
    prediction                   its solution and its adjoint, for any design
    quantities, windows, readout the objective and the constraints, as functions of the fields
    estimator                    when all that is refitted, and when it may lead

Differentiating a model that is inferred from the solutions is the gray-box adjoint of Chen and Wang
(2015, arXiv 1511.04576).
"""
