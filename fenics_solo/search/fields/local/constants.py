"""The local estimator's constants, each with its reason."""

import numpy as np

# Features.
CHUNK = 4096  # places that are worked on at once, so that their gates stay in the cache
MOST_HELD = 100_000  # places whose gates are kept, rather than worked out again
TINY = np.float32(1e-12)  # keeps products clear of subnormal numbers, which are slow
EDGE = 1e-3  # likewise, densities stay this far from 0 and 1
# Log prior variances. Most models filter over a few cells at most, and a column that is never
# negative is most often a square already.
PER_GATED_SCALE, SQUARE_OF_POSITIVE = -0.3, -2.0

# Outputs.
MOST_SLACKS = 4  # inequalities that each get a regression
SOFT_MINIMUM = 30  # the sharpness of the one that stands for more inequalities than that

# The regression.
WINDOW = 60  # equations kept
HALF_LIFE = 15  # the age at which an equation's error counts double, as the weights drift
CURVATURE = 3  # the trapezoid rule's error grows by this times the longest move
TYPICAL = 0.7  # the quantile of changes that stands for all
CLIFF = 3  # typical changes: one beyond it tells which way is bad, but not by how much
STEPS, LEARNING_RATE = 3, 0.3  # for each new equation
MOMENTA, DAMPING = (0.6, 0.9), 0.5  # Adam's. Damping keeps weak evidence from moving anything
SHARED_PRIOR, OWN_PRIOR = 2.0, 1.5  # deviations of the terms of a log variance
FIRST_NOISE, NOISE_PRIOR = -6.0, 4.0  # its log variance, and the deviation of that
LEAST_NOISE = 1e-4  # so that a law which has fitted exactly can still be given up
EVEN_SHARE = 0.01  # of the prior variance stays with all features, for the same reason
VANISHED = 1e-3  # of a feature's last size: below it, a field that is zero here is not magnified
ABSENT = 1e-200  # a feature so small gets no weight, which would overflow
LOG_RATIOS = -30, 7  # of a feature's size then to its size now

# Peaks.
EVIDENCE, STEPS_WATCHED = 8, 16  # steps to find a peak, and to find a better one
JUMPS, JUMP = 2, 0.1  # it must have jumped so often, by this share of the domain
ERROR_QUANTILE = 0.6  # the quantile of a candidate's errors that counts
ENOUGH_FITS = 25  # slopes that fit so often belong to no peak. A stand-in is on trial as long
POOR_FIT = 0.15  # a peak is looked for if the slopes, and every mean, err by more than this
GOOD_FIT = 0.5  # it must err by less than this share of that
NO_FIT = 0.6  # if every peak comes to err by more, the fit was luck
POWERS = 3.0, 10.0, 30.0, 100.0  # a blunt start finds the better layout, and a sharp end levels it
STAGE_PATIENCE, SLOW = 20, 0.01  # steps, and the relative gain in them below which it is sharpened
RIPE, LAST_GAIN = 40, 0.002  # steps, and the relative gain of the true peak in them, at the end

# Probes of the response under a peak.
PROBE_DEPTH = 0.05  # of the range, and deeper until it changes a discrete design
PROBE_INTERVAL, RAREST_PROBE = 3, 48  # steps between them
USEFUL_RESPONSE = 0.1  # its share of the slope at which they stay that frequent
THINNEST = 0.1  # a thinner density needs a deeper probe, but only this far
