"""The constants of the search on values, each with its reason. Lengths are shares of a range."""

import numpy as np

# The network.
# The logarithms of the linear and square terms' weights, and of the radial width, start here:
# with few samples a slope is the safest guess. The noise, of unknown decade, moves fastest.
BALANCE_START, BALANCE_RATE = (-0.5, -2.0, 0.5), (0.5, 0.5, 0.5, 3.0)
# Prior deviations. A gain that many variables share has much evidence, so it may stray further.
LOCAL_PRIOR, POOL_PRIOR, GLOBAL_PRIOR = 0.5, 1.5, 2.0

# Its training.
LEARNING_RATE = 0.25  # large, as a loop takes only a few steps
MOMENTA = 0.7, 0.95  # short, as the samples change under the optimiser
LARGEST_GRADIENT = 1e3  # a nearly singular kernel must not poison Adam's averages
JITTER = 1e-11  # of the kernel's diagonal: keeps it positive definite in double precision

# What it is fitted to.
# Costs are learned as log(1 + gap / knee), the gap being from the lowest in units of the median
# gap. That ignores sign, offset and scale. The likelihood picks the knee.
KNEES = np.geomspace(0.03, 300, 25)
LIMIT_KNEES = np.geomspace(1, 300, 6)  # likewise for constraints, as asinh(value / knee)
TRAINING_SAMPLES = 200  # a training step costs their cube
MOST_INEQUALITIES = 64  # the tightest are learned
TRAINED_LIMITS = 16  # the most active of those shape the hidden layers
NEAREST = 8  # samples, or a quarter of the window, say which are tight
FIRST_NOISE = 3e-4  # most simulations have none
FIRST_RISK_NOISE = 0.1  # failure is a jump, which a smooth model can only blur
SAFETY = 0.3  # a step keeps this far above even odds of success, or this near the centre's
OVERSHOOT = 0.1  # of a violation: a correction that aimed at the limit would miss half the time

# The samples that a start keeps.
LARGEST_WINDOW = 700  # bounds the time and memory of a loop, however long the run
# Each is so many samples for each variable, and so many besides.
WINDOW = 3, 40  # enough for a slope and a curvature along every axis
PATIENCE = 2, 60  # enough to try every variable both ways
GRACE = 1.2  # patiences before progress is judged, so that the first big gains are left out
EARLY = 6  # gains count from a sixth of the patience on, as a bad start would dwarf the rest
WATCH = 1, 16  # long enough for a descent that is under way to move
RECENT = 4  # a quarter of the window is kept for the latest samples

# The step to its optimum.
PENALTY = 5.0  # all slopes are 1, so a mild one holds and keeps the problem well conditioned
MULTIPLIER_ROUNDS, DESCENT_STEPS = 3, 15  # the model is rough, so its optimum may be too
NEWTON_STEPS = 6  # enough for round-off, if they converge at all
TIGHT = 1e-9  # a linear row this near its limit is held there

# The trust region.
FIRST_STEP = 0.1  # of each variable's range
WIDEST = 5  # first radii: beyond that the ball holds most of the cube
NARROWEST = 1e-5  # below it the model fits only round-off, so the radius starts again
SUCCESS_MEMORY = 0.1  # the weight of the latest step in `success`
HEADROOM = 1.5  # after a good step, allow one this much longer
MOST_CHANGE = 2  # one step says little, so it changes the radius by this factor at most
FOLLOW = 0.7  # the radius sinks towards short steps, and rises to long jumps, only this far
SHRINK = 0.85  # gently, as a miss also teaches the model
SHRINK_INFEASIBLE = 0.9  # more gently still: the constraints' model is at fault, not the cost's

# A loop.
RADII = (1.0, 2.0, 0.5, 4.0)  # one model step for every four designs of the batch
WARM_UP = 4  # successes before the first training
CANDIDATES = 100  # screened for one place in the batch; more cost time and gain little
TRAINING_STEPS = 0.75  # for each new sample: the network is warm, and needs only to keep up
MOST_TRAINING_STEPS = 12  # however large the batch, so that a loop stays quick
LEAST_STEP_ODDS = 0.3  # a model whose steps fail still gets to try
STEP_ODDS, SHARPEN_ODDS = 4, 3  # times the steps' success rate
MOST_SHARPEN_ODDS = 0.95  # so that the other kinds of move keep a record
WAVED_SURVEY = 0.7  # uniform noise on a layout is only ever grey, so most of a survey is waves
WARM_UP_SHIFT = 0.2  # of the range: large enough to show through noise
DOWNHILLS, ROUNDINGS = 24, 40  # discrete candidates for the model's step
ROUNDING_EXPLORATION = 0.3  # that step is to exploit, so uncertainty counts for little
LEAST_MOVE = 0.02  # of the trust radius: a shorter one teaches nothing

# The moves.
# Ranges of sizes, as shares of a variable's range. They are drawn log-uniformly, as the right
# scale is unknown. One that ends above 1 often sends a variable right to its bound.
JUMP, TRADE, GROUP, PATCH, WAVE = (0.03, 1.5), (0.01, 0.3), (0.03, 1), (0.05, 2), (0.05, 3)
LONGEST_PROBE = 0.3  # beyond it a probe no longer measures a slope
VARIANT_ODDS = 0.3  # of a move's larger form: a third variable, a second edge, a swap
UNEVEN_TRADE = 0.3, 1  # the variables of a trade move by unlike amounts
WAVE_AMPLITUDE = 0.7  # over a half, so that crests and troughs are flat
WAVE_POWERS = -0.7, 1  # of the extent give the count of half waves; below 0, an axis has none
COPY_POWERS = -0.5, 1  # of half the extent give the distance, which is so most often short

# Their screening.
LEAST_CHANCE = 0.01  # of success: the model of failure is too rough to rule a place out

# Their shares.
REWARD_MEMORY = 60  # evaluations
OPTIMISM = 0.1  # an idle kind's rate drifts back to this, so that it is tried again
EVEN_SHARE = 0.1  # of the draws ignore the rates, so that no kind starves
OLD_GAIN, NEW_GAIN = 0.7, 0.3  # weights in the usual gain's running geometric mean
LARGEST_REWARD = 3.0  # usual gains: one lucky move must not own the batch

# Sharing the loops with the polisher.
# The network's head start. With fewer samples a quadratic has too many unknowns to match it.
BY_VARIABLE, BESIDES, BY_PAIR = 2, 4, 0.32
ON_RIPPLES = 4  # times that: the network smooths them, and the polisher would end in the first
TRIAL = 4  # loops that a new polisher needs to find its scale
RATE_MEMORY = 0.3  # the weight of the latest loop's gain
NETWORKS_WEIGHT = 0.3  # its gains are jumps, which repeat less surely
STALE = 0.7  # gains shrink as a descent goes on, so an idle network's rate does too
LEAST_ODDS, MOST_ODDS = 0.1, 0.87

# Restarts.
SLOW, STALLED, HOPELESS = 1e-2, 1e-6, 5e-2  # levels of `Archive.progress`
SHARE_IF_SLOW, SHARE_IF_STALLED = 0.5, 0.8  # of the loops go to a restart
SHARE_OF_TREND = 0.85  # on ripples, the incumbent's is most likely a poor local optimum
NEARING, RESTING, STILL = 5e-2, 3e-4, 1e-5  # levels of `Start.motion`
SETTLED = 1e-3  # likewise, for a restart
PERTURBATION = 0.3  # of the way to a random design: out of a basin, yet near what is known
PERTURBED_SHARE = 0.2  # likewise for discrete variables, which go all the way
SURVEY = 3  # a survey takes a third of the patience
