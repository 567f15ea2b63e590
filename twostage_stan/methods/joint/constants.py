"""The numbers that tune the joint steps, each with its reason. None of them affects the posterior."""

import math

# The start
FIRST_SD = 0.5  # of every term and field, in units of the response
MOST_NEWTON_STEPS, NEWTON_SETTLED = 40, 0.3  # the second is the step's length, in sds of a typical variable
DISPERSION = 1.5  # of the chains' hyperparameters either way, on the log or logit scale

# Iterations of a chain between refits of the approximation. Early ones are short, because the posterior is
# still far off and a quadratic holds only nearby.
WINDOWS = (3, 3, 5, 8, 12, 20, 30)
SETTLING_WINDOW = 12  # from the end of which the hyperparameters are near their posterior
SURVEYED = 0.6  # the last share of a window, from which the approximation is refitted

# Flights
ANGLE = 1.9  # a little over a right angle, so that successive draws are slightly opposed
FIRST_STEP, LEAST_STEP = 0.3, 0.004
FLIGHT_ACCEPTANCE = 0.85
LONG_WINDOW = 15  # in a shorter one, the step is tuned by the energy's error
ENERGY_ERROR, STEP_CHANGES = 0.25, (0.5, 1.7)  # the typical size that goes with that acceptance
MOST_WARM_UP_STEPS = 24  # in a flight, while the step is short only because the chain is far from home
MANY_DIVERGENCES = 0.005  # of the flights; beyond this the draws so far are dropped
CAUTION, MILD_CAUTION = 0.6, 0.8  # on the step, after so many and after fewer

# Hyperparameters
FIRST_TURN, MOST_TURN = 0.1, math.pi / 2
CARRY_ACCEPTANCE, RETUNING_GAIN = 0.45, 2.0
LARGEST_BLOCK = 4  # beyond which a Student-t fits too poorly for long turns
FIRST_VARIANCE = 0.25  # on the unconstrained scale
MOST_NARROWING = 0.1  # of a variance in one window, or a chain that stood still would never move again
DOUBT = 5  # with so many draws, correlations are halved
SLOW_HYPERPARAMETERS = 0.1  # effective draws for each draw, below which they hold the effects back too

# On the ridge between rho and the coefficients
# Times the intercept's first sd. From a narrow start another coefficient takes up the intercept's spread,
# which can be a minor mode that chains take hundreds of iterations to leave.
RIDGE_WIDENING = 60
HELD_ITERATIONS = 19  # while v spreads out from its mode, or that sd would shrink again
SLIDING = 0.04  # effective draws of the average persistence for each draw, below which it is on the ridge
RIDGE_WINDOWS = (40,)  # after the others, since the sds take long to find their range
RIDGE_ANGLE = 4.5  # a ridge that twists is two to four times as long as its average curvature says
RIDGE_SURVEYS = 12  # draws over which that curvature is averaged
MOST_REPEATS = 6  # of the moves of the hyperparameters that lag, in an iteration
RIDGE_CAUTION = 0.85  # on the step, since the ridge narrows in places that warm-up seldom sees
FIRST_RIDGE_DRAWS = 0.6  # for each effective one wanted: just enough to show which sites need pools
RIDGE_BUDGET = 2  # times the usual

# Pools, for the sites whose ESS is below what is wanted and below this share of the typical variable's
LAGGING = 0.5
FIRST_POOL, MOST_POOL, POOL_WIDENING = 64, 1024, 1.15
POOL_SHARE = 0.35  # of a flight's cost

# When to go on
FIRST_DRAWS, LEAST_DRAWS = 2.2, 50  # for each effective one wanted; and in a chain
LEAST_SHORTFALL = 1.1  # by which a run counts as short when it fails some other check
BUDGET = 40  # iterations for each effective draw wanted
LEAST_BUDGET = 8000
MOST_KEPT = 6  # draws for each effective one wanted; beyond this they are thinned
SECONDS_BETWEEN_CHECKPOINTS = 20.0

# The cost model, in nanoseconds
FIXED_COST, ENTRY_COST = 1e5, 2.0  # of a flight's step, and of each entry of the factor in it
GRADIENT_COST = 4.0  # times the family's cost of a candidate
UPDATE_COST, PRODUCT_COST = 0.7, 0.05  # of a supernode, times its height squared; the second for each column
