"""The constants of the search on fields, each with its reason. Each estimator has its own too.

Lengths are shares of a variable's range.
"""

# The moving-asymptote step.
FIRST_ASYMPTOTE, NEAREST_ASYMPTOTE = 0.5, 0.01  # their distance from the point, as Svanberg has it
RELAX, TIGHTEN, FARTHEST_ASYMPTOTE = 1.2, 0.7, 3.0  # for a variable that goes on, or that turns
BOLD_RELAX, BOLD_FARTHEST = 1.4, 12.0  # while the slopes are sure: an edge has many cells to cross
NEAREST_SURE_ASYMPTOTE = 1e-4  # an exact slope that turns is at its optimum, and not just noisy
RETREAT = 0.5  # of a step that failed
MOVE_LIMIT = 0.12  # the local estimator's trapezoid rule holds that far
# A variable at zero often has no slope and never returns, so it loses only a share at a time.
FALL_SHARE, LEAST_FALL = 0.2, 0.003
MOMENTUM = 0.2  # of the last move: more overshoots into poorer layouts
LEAST_PULL = 0.003  # of the mean slope: weaker pulls are taken for noise
SIGNED_PULL = 1.5  # more, by how evenly an estimate takes both signs: it then passes through zero
LARGEST_SLOPE = 1e25  # times the highest multiplier, still a single-precision number
HIGHEST_MULTIPLIER = 16.0  # as an inverse hyperbolic sine: 4 million mean slopes
BISECTIONS = 9  # for a multiplier: the blend at the end is exact, so it need only be near
SWEEPS = 12  # over a few constraints, one multiplier at a time
DUAL_ITERATIONS = 50  # for many: the repair of the design sees to what is left
WARM_DUAL_ITERATIONS = 20  # in the later steps of an inner loop, whose multipliers change little
FIRST_STRIDE, LONGER_STRIDE, LONGEST_STRIDE = 0.05, 1.3, 2.0  # of their logarithms, in those

# The step of optimality criteria.
CRITERIA_POWER, CRITERIA_MOMENTUM = 0.7, 0.8  # under a cubic law it is stable for η < (1 + β) / 2
LONGEST_LOG_MOVE, CRITERIA_MOVE = 1.2, 0.4  # further, and a member is cut before it can answer
LEAST_BASE = 0.01  # added to a density, so that void can grow again
CRITERIA_DAMPING = 10.0  # in place of SIGNED_PULL, as a logarithm does not level off
CRITERIA_SHRINK, CRITERIA_GROW = 0.7, 1.2  # of the step, after a rise or a gain
OVERSHOOTS = 2  # rises in a row that momentum may cause, and that are let pass
MIXED_SIGNS = 0.35  # of the slope, against the rest: it is then no energy, and steps are cautious
CAUTIOUS_RADIUS, LEAST_SHARE = 0.4, 0.2  # the first of those, and the least of a variable's share
# The energy rule.
ENERGY_POWERS, ENERGY_SCALES = (3, 1, 0), 4  # of the density beside a field; and widths of a filter
ENERGY_SOLVES, ENERGY_ERROR = 6, 0.5  # the latest, whose changes it must follow to this share
LEAST_EVIDENCE = 0.1  # the relative change of an energy that tests it
LATER_DOUBT = 0.3  # added to the last guess's error, as the textbook's come first
OFFSET_STEPS, OFFSET_DOUBT = 3, 0.15  # before a free factor is tried, and added to its error
ENERGY_STRIKES = 2  # steps in a row that did not gain, after which it is given up

# The trust region. A radius of 1 is one full step.
FIRST_RADIUS, LEAST_RADIUS = 0.25, 0.05  # early steps pick the local optimum, so they are short
RESTART_RADIUS = 0.5  # by then the law is known
SHRINK, GROW, YOUNG_GROW = 0.7, 1.4, 1.1  # slowly, while the local law is still to be found
PREDICTED = 0.2  # the relative error within which a change counts as predicted
TOLERATED_RISE = 0.3  # of the step's gross effect: insisting on descent would stall at a kink
PENALTY = 2.0  # times its multiplier, on a learned constraint's violation in the merit function
MARGIN, MARGIN_MEMORY = 1.5, 0.6  # steps aim inside a limit by this times the recent overshoot

# Constraints on the design alone, in shares of what a move over the whole range would change.
SAME_LIMIT = 1e-9  # an output within it has the limit's value
RESTORED, RESTORATION_STEPS = 1e-11, 12  # how far inside a design is put, and in so many steps
JUDGED_STEPS = 8  # of the local estimator, whose forecasts say how good its gradient is

# Exploration, which is all by draws from an estimator's posterior.
SPREADS, NARROWEST = (0.0, 0.7, 2.0), 0.4  # of a draw. They narrow when steps fail
BATCH_RADII = 1.0, 1.5, 0.7, 1.0  # times the radius, so that a batch also tries other lengths
STRETCH, STRETCHES = 1.5, 8  # for a step that rounds to a design already solved
REDRAWS = 0, 8, 32  # more spread, if that does not help
FIRST_TRIES = 4  # loops that fail round the start, after which it is time to look elsewhere
NUDGE, NUDGES = 0.01, 24  # smooth noise round a design whose fields are not known

# A layout of few values that has no filter.
FEW_LEVELS, LEAST_SOLID = 4, 0.15  # it has at most so many values, and at least this much solid
LAYOUT_TRIAL, FILTERED = 20, 6  # steps, and the gains in them that are predicted under a filter
CALM = 0.2  # times the usual spread: a slope that is spread over the neighbours is rough enough
GOLDEN_SHIFT = 0.618034  # renews the dither's noise, and keeps it blue
DITHER = 0.5  # of the gap between levels; under 1, so that a variable on a level stays there
WHITENINGS = 4  # each takes more of the clumps out of that noise
FILL_BISECTIONS = 20  # enough to fill a limit to the last cell of a million

# A least feature size.
OUTLINE, ERODED = 0.5, 0.7  # a ridge that reaches the second is a brush wide at the first
STAGE, SHARPEST = 16, 8  # steps at each sharpness of the projection, which doubles up to the second
PROOF_EVERY = 8  # drafts, so that a run which is cut short has a design of the right size

# Restarts.
YOUTH = 16  # solves in which the local law is still to be found. Gains are measured from then
SETTLING, SETTLED = 8, 1e-3  # steps, and the relative gain in them that shows a layout has set
PATIENT_AFTER = 6  # restarts, after which that gain is halved, so that a long run also polishes
NEAR_BOUND, LAYOUT_SHARE = 0.1, 0.5  # a layout has this near to a bound that share of its variables
BLUR_SCALES = 1, 3, 2  # in turn, so that restarts differ
STRAYED = 0.1  # the mean distance from the best design of a descent that has led elsewhere
DETOUR = 3  # patiences: time to set again, or for a blunt stand-in to do its work

# Sharing the evaluations with the search on values.
PATIENCE = 6, 30  # a quarter of the variables, within these: little beside what values need
PROBATION = 8  # evaluations without a gain, for fields that have not yet shown their worth
STALLED = 2e-3  # the gain within the patience, as a share of the gain since the early ones
SKILL = 0.55  # the share of steps that gain, or are predicted, which luck does not reach
HEAD_START = 3  # without skill in forecasts, the fields get an evaluation for so many variables
FIRST_ALLOWANCE = 48  # evaluations that the search on values needs to show what it can do
STALLED_TURNS = 4  # in a row: the run has converged
MOST_PASSED_ON = 700  # evaluations at a time: the search on values would forget the rest
