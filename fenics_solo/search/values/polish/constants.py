"""The constants of polishing, each with its reason."""

import numpy as np

# The method.
MOST_VARIABLES, MOST_OUTPUTS = 40, 256  # beyond these a loop would take longer than many solves
DECADES = 1e4  # so wide a positive range acts by its logarithm, which only the network learns
WINDOW = 4.4, 0.4  # samples for each variable, and for each pair
AHEAD = 0.7  # of the step: samples lie around there, where the next step will need them
SPREAD, SHORTEST = 0.4, 0.22  # their distance in steps, and the least step that counts
FOLLOW = 0.5  # of the way to another search's better design must lie within the region
FINEST, SAME = 1e-8, 1e-6  # the radius where round-off begins; and a step that is none
VISIBLE = 4e-9  # of the range: a shorter move may count as the same design
CLIFF = 1e7  # usual rises: a penalty value, which the models would take long to forget
MARGIN, ERROR_POWER = 1.5, 1.5  # a step keeps inside a limit by the error expected at its length

# Its models.
# Prior variances, beside 1 for any product of two steps.
SLOPE = 600.0  # within a region, the slope explains most of a change
OWN_SQUARES = 12.0  # the user's variables often act more alone than together
RESCALING = 2.8  # of the last curvature as a whole
ROUGHNESS, ROUGH_POWER = 0.005, 5.5  # what no term explains grows with the distance
FIRST_CUBIC, CUBIC_RANGE = 0.1, (1e-8, 1.0)  # the likelihood soon finds their weight
CURVATURE_MEMORY = 0.93  # of the last curvature
JITTER = 1e-11  # of the diagonal: keeps the kernel positive definite

# Its trust region.
TURN, MOST_TURN = 0.67, 0.6  # of the way to the curvature's shape, for a sample a variable
SIGNIFICANT = 3.2  # a curvature below so many of the model's deviations may be chance
MOST_CONTRAST = 4.0  # in the logarithm of the curvature, for one loop
ROUNDING = 0.006  # a stretched axis is sampled less, and would be stretched without end
MOST_STRETCH = 6.0  # in its logarithm
GOOD = 0.6  # of the predicted gain
GROW, HOLD, SHRINK = 2.2, 1.5, 0.48  # of a good step, of a fair one, and of the radius
WIDEST = 1.0  # the side of the cube

# Its step.
SLSQP_OPTIONS = {"maxiter": 40, "ftol": 1e-12}  # polishing is for the last digits
URGENCY = 30.0  # of mending a violation, beside lowering the cost
MET = 1e-6  # radii

# Its merit function.
PENALTY = 2.0  # multipliers: above 1, the penalty is exact (Nocedal and Wright 2006, section 17.2)
LEAST_PENALTY = 0.3  # of the ratio of slopes, so that a slack limit is not free to break
PENALTY_MEMORY, MOST_RISE = 0.7, 10.0  # a penalty that fell at once would undo the last step
LARGEST = 1e50  # usual sizes: its powers must not overflow

# The scan for ripples.
STOPS = np.linspace(0, 0.4, 9)[1:]  # of the way to a random design
INFLECTIONS = 3  # one more than a quartic has
LEAST_BEND = 0.1  # of the mean slope

# The trend beneath them.
TREND_SAMPLES = 8, 12  # for each variable, and besides
CLOUD = 4  # of those for each variable are handed on
TREND_SPREADS = 0.17, 0.045  # of each variable's range, at the start and at the end
LEVEL, BOWL, OWN_SQUARE = 30.0, 3.0, 0.3  # prior deviations, beside 1 for a slope
PLANE = 10.0  # times those for a constraint's plane: a shrunken one would misplace the limit
NOISE = 0.25  # its variance for each variable, within the cloud
FLATTEST = 0.3  # of the mean curvature
REACH, DAMPING = 0.5, 0.5  # of the cloud's radius, and of the way to the bowl's bottom
