"""The constants of the search on the twin, each with its reason."""

# When it leads. Errors of forecasts are shares of the true change.
OVERSHOOT = (
    30  # times a discrete step's change: under a filter gradients give 4 at most, else 300 up
)
BEATS_CRITERIA = 0.1  # one of its errors must be below it, for it to lead in their place
SURPRISE = 0.01  # an error of an exact twin which suggests that the model has changed
FIRST_TRIAL, LATER_TRIAL = 16, 4  # solves in which it may prove itself, as fitting costs time.
REST = 2  # it is tried again when the solves have grown by this factor, so that cost dwindles
STRIKES = 5  # steps in a row that did not gain, after which it gives way

# Its trust region, in steps between two solves.
FIRST_RADIUS, MOST_STEPS = 2, 32  # each costs about a solve's time, and few runs need over 100
RIVALLED_RADIUS = 8  # the first after criteria, whose long steps it has predicted
LEARNING_RADIUS = 2  # the least, while the equations are exact and an output model is not
GROW, SHRINK = 2.0, 0.5  # and the square of the first, after an exact forecast
SPREADS = (0.0, 1.0)  # of a draw from an output model that is not exact
LEAST_GAIN = 1e-5  # of all that has been gained: a step that promises less is not solved
SETTLED = 2e-4  # the relative gain of a full inner loop below which it has settled
CREEPING = 2e-3  # and below which it tries continuation, which often gains several percent

# Its inner iterations, and what it proposes besides.
MERITS_KEPT = 3  # a step above the last so many is taken again: insisting on descent is slow
FEASIBLE_WORTH = (
    2.0  # the factor on the gain of a feasible design, when the inner loop chooses its end
)
QUASI_NEWTON_MEMORY, FIRST_QUASI_NEWTON_MOVE = 20, 0.05  # pairs; and a root mean square
EXCITATION = 0.18, 0.3  # up or down: wider would leave void in a usual layout
SPARED = 0.01  # of the variables: a few cells round each point load and support
SOFTNESSES = 1, 0.9, 0.8, 0.7, 0.5, 0.25, 0  # slowly at first, while the members are chosen
CONTINUATION_STEPS = 30  # at each: about what a layout takes to set
FRUITLESS_RESTARTS = 3  # in a row, after which it has converged
WARNING_SOLVES = 6  # by which a twin that fits has shown it, even after an excitation
FIRST_SHARPNESS = 6.0  # the power of the p-norm that stands for a peak, at first
SHARPENING = 60  # steps in which that doubles: about what a layout takes to follow

# Its time, beside a solve's. A step's is reckoned and not measured, so that runs repeat.
STEP_SECONDS = 1e-5  # for each unknown, to within a factor of three
FREE_SECONDS = 20  # a full inner loop that takes less is never cut short
PAYING_GAIN, STALL_STEPS = 5e-4, 5  # otherwise its steps must gain this share each, over so many
PAYING_RESTART = 0.02  # and a restart this share, or it is the last
DEAR_CONTINUATION_STEPS = 8  # so that it takes less than two inner loops
