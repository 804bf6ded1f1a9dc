"""The twin: a model's equations, learned from its solutions. It knows nothing of the search.

    model               `Twin`, which learns, predicts, differentiates and explains
    learner, records    the latest solves, and when each part is refitted to them
    physics             what gives each field: an equation, an earlier step's, or a filter
    library/            candidate terms and laws
    identify/           which of them an equation is made of, and their weights
    solve/              its solution and its adjoint, for any design
    objective/          the outputs, given or inferred
    evidence            how well it predicted each solve before it saw that
    explanation, diagnosis    what the user is told

Differentiating a model that is inferred from the solutions is the gray-box adjoint of Chen and Wang
(2015, arXiv 1511.04576).
"""
