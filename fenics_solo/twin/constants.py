"""The twin's constants, each with its reason."""

# Which rows an equation is fitted to.
AGES = 1, 3, 7  # of the solves that the newest is compared with: the older widen a law's interval
FAR = 0.5  # of the greatest distance: nearer solves add more noise than signal to a rough fit
NEAR = 0.02  # of it: nearer solves are compared with no fit
INNER_ROWS, OUTER_ROWS = 1200, 300  # of each difference: many times the weights, and quick
FEWEST_ROWS = 200  # of all differences together: a small mesh takes more solves to give so many
ROWS_A_WEIGHT = 2  # at least, so that as many rows test a fit as determine it
LEAST_FLUX = 1e-3  # of the mean change, added to each: where nothing changed there is round-off
ROUNDED_FLUX = 1e-4  # of the mean flux, likewise: between near solves all change is round-off
ROUNDING_REACH = 2  # times its effect through the leading term, as the others add to that
EXCUSED = 0.03  # the weight of errors within that bound, which is some thirty times the usual
LEAST_COEFFICIENT = 1e-6  # of the mean: a law cannot be fitted to more digits than this leaves
TELLING = 1e-5  # of its flux under an even coefficient: a row below that has fitted by the floor
CANCELLED = (
    0.02  # the error that a ripple leaves is about a third, unless the terms undo one another
)
VANISHED = 1e-11  # of the mean: a coefficient below it in most cells fits by saying nothing
FILLED, FAINT = 0.95, 1e-4  # so does one whose quantile is below the second, but for some spikes

# What it may hold.
LAW_DEGREE = 5  # SIMP powers go no higher
HIGHEST_POWER = 2  # of a field in its own conductivity. Losses go two higher, as radiation does
LAW_INTERVALS = 16  # of a law's spline: enough for RAMP and a mild projection
LARGEST_CLOSED_ARGUMENT = 20  # an angle or a logarithm is no larger, and exp stays in range
PROFILE_LEVELS = {1: 3, 2: 6, 3: 3}  # by dimension: some forty polynomials in space
MOST_LAW_ARGUMENTS = 3  # in a product of laws: each multiplies the columns by four
MOST_QUADRATIC_TERMS = 260  # in all rows, as a vector has in 2D: three times as many take 15 s
MOST_QUADRATIC_JETS = 12  # whose products are offered: there are then 78 for each of v's jets
LEAST_PIECE = 1e-9  # of the largest singular value: less of a product of laws is round-off
PASSES = 2  # over the libraries: what one supplies may let an earlier one help
MOST_TURNS = 6  # earlier steps at which a load may have turned: each costs a fit
MOST_REGIONS = 8  # each multiplies the columns
SEEDS, NEIGHBOURHOOD = 6, 60  # places at which a region is looked for, and the rows fitted there
OUTLIER = 30  # times their misfit: a row lies in another region

# Moduli.
MODULUS_INTERVALS = 24  # of its spline: a projection that spans five decades then errs by 1%
LEAST_INVARIANT, INVARIANT_QUANTILE = 1e-2, 0.999  # of its median; and above it are singularities
SMOOTHNESS = 0.3  # the weight of its bends, beside the misfit: they matter only where data lack
MODULUS_STEPS, STEPS_A_SELECTION = 16, 4  # of Gauss-Newton; and before the groups are chosen anew
MODULUS_GAIN = 0.8  # two steps that leave more of the misfit are the last
FAINTEST_LAW = 1e-3  # of its largest value: below that, a polynomial law says nothing of a modulus
LARGEST_EXPONENT = 60  # of a trial, lest it overflow

# Filters that are no equation.
RADIUS_RATIO = 1.3  # between the radii that are scanned
ROUGH_RADIUS_STEPS, RADIUS_STEPS = 6, 18  # of Brent's method after that: to 2%, and to round-off
EXACT_FILTER = 1e-4  # a misfit that needs no other kernel: the line search gains digits slowly
PROMISING = 0.8  # of the misfit with no filter: what the scan must reach for the search to go on
MOST_FILTER_ENTRIES = 5 * 10**7  # in the cubes round the nodes: a ball takes a tenth or more

# How it is fitted. Misfits are shares of the flux that changed between two solves.
NOISE = 1e-10  # what a direct solver leaves: a term that explains less is dropped
ROUND_OFF = 1e-3  # of that noise: a column below it is zero
EXACT = 1e-6  # a misfit that needs no richer hypothesis
DEPENDENT = 1e-2  # the share of an equation that is no sum of others, if it is only their copy
EXACT_MODE = 1e-9  # a mode's mass sets its eigenvalue, and may be a thousandth of its flux
SMOOTH_ENOUGH = 3e-4  # a misfit that is not worth the many weights of a fine spline or a profile
NO_EQUATION = 0.2  # and one that means that the field has none of these terms
FAIR_MISFIT = 0.01  # what the spline of a modulus may leave. More is rough
ROUGH_MISFIT = 0.05  # up to it, a rough fit is the right kind of model with its details wrong
SPARSE = 0.02  # weights for each row: a fit with more is checked on the solves that it left out
OVERFITTING = 10  # times the weights for each row: the logarithm of what a misfit understates
GAIN = 0.5  # a richer hypothesis must cut the misfit to this share, which overfitting does not
OTHER_LEAD = 1e-3  # and another leading term to this share, which only the right one does
CLOSED_GAIN = 1e-4  # and a closed form, to go before a spline: on a short interval any is close
CLEAR_GAIN = 0.1  # and terms that make it nonlinear to this one, as a modulus is safer
SURE_GAIN = 0.01  # and what could mimic much else, by its many weights or its form, to this one
DRIFT = 2.0  # the factor on a misfit that calls for a refit and, if that fails, for a new search
INDEPENDENT_ROWS = 50  # so a weight must explain 2% of the squared misfit
RELEVANCE_ROUNDS, LEAST_RELEVANCE = 15, 0.02  # most groups are decided in five rounds
ROBUST_ROUNDS = 4  # of reweighting the rows: each gains digits
STEPS_CHECKED = 8  # after each solve, of the time steps that share an equation

# The boundary.
FIRST_BOUNDARY_WEIGHT = 1e-3  # of a boundary row, before it is known to hold no spring
BARE_BOUNDARY = 0.25  # the quantile of the boundary's errors that is taken to hold none
BOUNDARY_SOLVES = (
    8  # a facet has an unknown for each integrand, and each solve gives it an equation
)
BOUNDARY_SHOWS = 3  # times the misfit inside: a boundary row beyond it holds a spring
INNER_ERRORS = 0.995  # the quantile of the inner errors that it must exceed likewise
SPIKE, MOST_SPIKES = 10, 0.01  # times the error that so small a share exceeds: an inner spring
NODES_AT_ONCE = 20_000  # among which those are sought. With more, only once the fit is in doubt
DOUBTED_FORECAST = 0.03  # an error that exact equations and multigrid do not leave
BOUNDARY_NOISE = 1e-8  # the least that this misfit is taken to be
BOUNDARY_RIDGE = 1e-12  # settles the values that the nodes cannot tell apart
BOUNDARY_TIE = 1.1  # times the least misfit: within it, the simpler integrand is taken
DEPTHS_TRIED = 14  # of a contact, each e times less than the last, before the line search

# Prediction.
TIGHT_SOLVE, ROUGH_SOLVE = 1e-4, 5e-2  # multigrid's error, as a share of a field's change
CELLS_AT_ONCE = 8000  # of a large mesh: their values at the points then stay in the cache
NEWTON_STEPS, NEWTON_TOLERANCE = 20, 1e-4  # of a step, so that the error is about its square
CONTRACTION = 0.3  # of each step of the chord method, or the matrix is assembled again
DAMPINGS = 1, 0.5, 0.25, 0.1, 0.03  # the last is taken even if it fails, as at a contact's kink
BARRIER = 0.003  # of the costs' range: the weight of the barrier against crushed cells
CRUSHED = 0.25  # of a cell's volume, over the root of the sharpness: where that barrier begins
MODES, LANCZOS_RESTARTS = 6, 300  # the lowest, among which a crossing is foreseen
LEAST_SHARE = 1e-4  # of the largest: a mode that counts for less is left out of the sensitivity

# The candidates of an output model.
MOST_DATA = 8  # given fields that a state is compared with
MOST_FAMILIES = 12  # quantities under learned windows: objectives most often hold the last fields
MOST_NODAL_CANDIDATES = (
    50_000  # beyond them, one node's value is sought among the radial basis functions
)
FINEST_GRID, MOST_GRID_NODES = (
    48,
    2500,
)  # under the radial basis functions: a dense product with it takes 10 ms
RBF_WIDTH = 0.8  # spacings: wide enough for their sum to be flat
BOUNDARY_DIGITS = 3  # to which the facets of one spring agree
UNCHANGED = 1e-11  # of its size: a candidate that varies less, such as a fixed volume, is constant
DISTINCT_DIGITS = 9  # to which two candidates agree if they are the same number, found in two ways

# Peaks and events.
PEAK_SOLVES = 16  # the latest, to which one is fitted: it has five parameters at most
EXACT_PEAK = 1e-4  # an error that needs no other form, as no model's void is known more closely
PEAK_STAYS = 4  # solves with a masked peak at one place: two more than it takes to fit them
MASK_MARGIN = 1e-3  # of the range of the peaks: a place within it is no higher than its peak
LEAST_DENSITY = 1e-6  # is added under a relaxed stress, or void would carry any load
RELAXATIONS = 0, 1, 2, 6  # of the density, on a squared stress: from a strain to SIMP's own stress
PRESSURES = 0, 1 / 6, 0.575  # p in von Mises' |dev ε|² + p (tr ε)²: solid, plane strain and stress
USUAL_NORM = 8  # where the search for a p-norm's power begins
SOFT_WIDTHS = 1 / 8, 1 / 32  # of the heights' range: likewise for a soft maximum
SHARPEST = 200.0  # the highest power of the p-norm that stands for a peak

# The search among them. Errors are shares of a typical change.
VALUE_NOISE, EXACT_VALUE = 1e-11, 1e-7  # round-off, and an error that needs no remainder
SHORTEST_STEP = 1e-3  # of the longest: a row is magnified no further, as its round-off would be too
PROOF = 14  # twice the logarithm of the odds against luck, which are then 1,000
MOST_SUMMANDS, BEAM, MOST_PAIRED = (
    5,
    16,
    1500,
)  # objectives are short sums. All pairs cost n² of these
MOST_LOCAL_SUMMANDS, SUMMANDS_BESIDE_REMAINDER = 6, 3  # more cannot be told from 40 numbers
AGEING = 1.0, 1.3  # factors on a row's error for each later solve
ROUGHNESS = (
    0.1  # of a window's deviation, for each halving of the radial basis functions beyond its finest
)
NUGGET = 1e-3  # of a window's effect: what even the finest radial basis functions cannot hold

# The solves that are kept.
SCREENED = 4, 5  # the counts at which each is left out in turn, if they fit no equation together
SPOILED = 0.05  # of the misfit with a solve: less than that without it, and it was spoiled
SECONDARY = 100  # times the best field's misfit: another's equation is then only an imitation
SOLVES_KEPT, MOST_NUMBERS = 60, 2 * 10**7  # an output model has an equation for each; and 160 MB
MOVED, ROUNDING = 1e-9, 1e-13  # of a field's largest change, and value: less is a support's noise
MOST_CONSTRAINTS = 32  # each has an output model to fit, and an adjoint to solve at every step

# How far it is believed. Errors of forecasts are shares of the true change.
FEWEST_SOLVES = 3  # two differences tell a spring from a load
PROVEN_MISFIT = 1e-3  # with an exact output model, it then leads at once
CONVINCING, USEFUL_FORECAST = 2, 0.5  # otherwise after so many forecasts in a row, this close
GOOD_FORECAST = 0.15  # a small gain then shows an optimum, and not a fault of the twin
EXACT_FORECAST = 1e-3  # what rises then is the rounding of the design, and no fault of the twin
LEAST_CHANGE = 1e-7  # of an output's range: a smaller change is judged as if it were that
FORECASTS_KEPT = 4
FIRST_SEARCHES = 8  # solves up to which a twin on its own that does not fit is searched anew
REPRODUCED = 1e-7  # of its terms: how closely a given function must match an output

# The explanation.
SHOWN_POWER = 1e-6  # of a law's largest power: smaller ones are left out of the explanation
SHOWN_ENTRY = 1e-5  # likewise, of a material tensor
