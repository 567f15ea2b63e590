"""The numbers that tune the rounds of pools, each with its reason. None of them affects the posterior."""

# Warm-up: pools per chain, draws from each, and the widening of the proposals learned from them, because
# early draws spread too little.
WARM_UP = ((2, 32, 1.25), (2, 48, 1.2), (2, 64, 1.1))
WARM_UP_SWEEPS = 2048  # at most, of a pool: no estimate needs to be precise yet
FIRST_WIDENING = 1.25  # of the Gaussian start, which misses skewness
DISPERSION = 1.4  # sds of a chain's start: once for each site, and once more for all its sites together

# The size of a site's pool
CHOICES = 14  # candidates that a visit should effectively choose among; more would hardly mix faster
CHOICES_ON_RIDGES = 0.35  # times that, when ridge moves want pools to be renewed often
FIRST_SIZE, FIRST_GROWTH, EASY_FIELDS = 64, 1.25, 5  # times the second for each field beyond the third
LEAST_SIZE, MOST_LEAST_SIZE = 32, 256  # the first, raised up to the second while steps are very cheap
LEAST_STEP_SECONDS = 0.06  # below this, small pools would save less than they risk
FIRST_CEILING = 512  # on the median: until a full round has shown what is wrong, huge pools may not cure it
MOST_CANDIDATES = 12_000_000  # in one chain's pools, about 1 GB
ISLAND_SHARE, ISLAND_FACTORS = 0.05, (2, 6)  # islands are the least Gaussian, and share this much more work
SHRINK_LIMIT, GROWTH_LIMITS = 0.5, (2, 16)  # on a pool's change of size in a round
MOST_FACTOR = 256  # times CHOICES, for a site that lags

# Moving effort between sites, by each one's ESS
FAR_BEHIND, LAGGING_ON_RIDGES, BEHIND_ANYWAY = 0.25, 0.5, 0.2  # as shares of the median
WELL_AHEAD = 2.5  # times the ESS wanted
LAGGING_FACTOR, AHEAD_FACTOR = 2.0, 0.7
FAR_SHARE, FAR_FACTORS = 0.6, (3, 16)  # the sites far behind share this much of a round's cost
WIDENING_PER_DOUBLING, MOST_WIDENING = 0.07, 1.3  # a site that lags may have a tail that is yet unseen
POOLS_MATTER = 0.35  # the share of the laggards' error above which larger pools help

# Sweeps against candidates, as the ratio of their costs
SWEEP_SHARE, SWEEP_SHARES = 0.45, (0.15, 6.0)  # at first, and its limits
# Times that share, where a prior has a decay or lambda, or a latent series lets whole fields slide: only
# sweeps move those.
SLOW_SWEEPS = 2.0
POOL_SHARES = (0.08, 0.92)  # an estimate of the pools' share of the error is noise beyond these
LEAST_SWEEPS, MOST_SWEEPS = 32, 16_384  # of a pool

# The length of a round, at an ESS of USUAL_ESS and in proportion to the ESS wanted
USUAL_ESS = 400
FIRST_POOLS = (32, 96)  # over all chains: more pools show rarer troubles, so a cheap panel gets more
LEAST_POOLS = 16  # and up to as many again, to estimate their own error
LEAST_ROUND_SECONDS = 3.0
LEAST_STEPS = 4  # pools per chain, so that each half of a chain has two
LEARNING_DRAWS = 2048  # that a proposal is fitted to
RIDGE_DRAWS = 32  # of each chain, that ridges are fitted to
# Draws kept for each effective one wanted: this over the map's number of parameters, within limits. Sweeps
# that are thinned away are partly wasted, but a large map or a high ESS would fill the disk with them.
KEPT_VALUES, KEPT_DRAWS, LEAST_KEPT = 25_000, (5, 20), 512
MOST_KEPT = 2.1  # times those, before a longer run is thinned

# Mending the few sites that still lag, in the draws already made
STRAY_SHARE = 0.12  # of the sites; more than this would not be bad luck, and would cost as much as a round
STRAY_MARGIN = 1.1  # times the ESS wanted, since mending some sites shifts the others' estimates a little
HEAVY_TAILS = 1.5  # a site whose sds need this many times its draws is revisited too
REVISIT_GROWTH, FIRST_REVISITS = (
    4,
    (256, 1024),
)  # times a site's own pool, within these; again at each attempt
REVISIT_WIDENING, REVISITS = 1.2, 3

# Scaling moves. A variance is as many times slower than its field as its log's variance exceeds that given
# the field.
SLOW_VARIANCE = 20.0
SCALING_SHARE = 0.3  # at most, of the cost of drawing pools
SCALING_STEP = 0.9  # sds of the log variance
SCALING_SWEEPS = 0.4  # times the usual, since sweeps then have less to do

# Gradient steps take over from pools that slide, if the prior has no more entries than these
SPARSE_PRIOR, MOST_JOINT_ENTRIES = 12, 40_000  # for each site, and in all
TRIAL_ESS = 100  # of the run by which `check` finds that out

# When to go on
LEAST_BUDGET, BUDGET_ROUNDS = 600.0, 15  # core seconds by the cost model, or times the first full round
FAR_SHORT = 10.0  # a sample this many times too small is dropped, not extended
MARGIN = 1.3  # on the length that should just suffice, since an ESS is noisy
EXTENSIONS = (0.25, 1.5)  # the least and most that a round adds, as shares of the draws so far
LOOK_AFTER_SHARE, LOOK_AFTER_SECONDS = 0.15, 3.0  # a longer one is cut up, in case a part suffices
RESTART_GROWTH, RIDGE_GROWTH = 1.5, 4.0  # of a fresh start; pools on ridges are smaller, and so more
SECONDS_BETWEEN_CHECKPOINTS = 2.5  # of a chain

# The cost model, in nanoseconds
STEP_COST = 4e5  # of a chain's step, whatever its size
SCALING_COSTS = 1e7, 2500.0, 1.3  # of a move's solves: fixed, and times sites to this power
REBUILD_COST = 8.0  # of an entry of U, at each draw that is revisited
VISIT_COST, ENTRY_COST, SCAN_COST = 120.0, 1.0, 0.15  # for a site, an entry of U, and a candidate's field
