"""When a check warns. Each threshold is set here and nowhere else."""

# Convergence.
MAX_R_HAT = 1.01
MIN_ESS_PER_CHAIN = 100

# A baseline's prior has moved a coefficient.
SHIFT_FROM_PARTIAL = 0.3
"""In posterior sds, and beyond twice the Monte Carlo error. A shift of 0.4 leaves a 95% interval covering 93%."""
SHIFT_FROM_PROFILE = 1.0
"""Likewise for intervals, whose yardstick is rougher."""
SMALL_SAMPLE_SHIFT = 1.5
"""With D events, a full and a partial likelihood may differ by about this over D sds, whatever the prior."""
TINY_RISK_SET, FEWEST_TINY_STRATA = 5, 5

# Many free parameters have inflated the coefficients.
INFLATION_SHIFT = 0.4
"""In sds. Such a shift leaves a 95% interval covering 93%, or less since the sds are then too small as well."""
VAGUE_SHARE = 0.1
"""A coefficient is free if its prior gives less than this share of its precision."""
EXACT_COEFFICIENT_POINTS, INTERVAL_COEFFICIENT_POINTS = 0.85, 1.5
"""What each further free coefficient adds to the share by which all are too large, times the effective events."""
INTERVAL_STRATUM_POINTS, CLASSICAL_STRATUM_POINTS = 1.25, 3.0
"""Likewise for each stratum of intervals: under a prior, and with none."""
FEWEST_FREE_IF_EXACT, FEWEST_FREE_IF_INTERVALS = 10, 5
"""Fewer free coefficients are not counted."""

# A prior does not suit the data.
FEWEST_EVENTS_FOR_A_SCALE = 5
"""With fewer, the data show no scale to hold a prior against."""
FARTHEST_GUESS = 6.0
"""A given guess is flagged if its times are this many times too long or too short, as with weeks for days."""
HIGHEST_GUESS, TELLING_WEIGHT = 20.0, 0.2
"""A Beta process may guess so many times the crude hazard, or more if it weighs under this share of the events."""
FARTHEST_LEVEL, SURE_OF_LEVEL = 3.0, 0.95
"""A gamma chain's first level is misplaced if its prior is this sure that it is so many times too high or too low."""
EARLIEST_KNOTS, KNOTS_BEFORE_ENTRY = 0.01, 0.9
"""Knots miss the follow-up if all lie in this first share of it, or if this share of them come before any entry."""
CLEAR_OF_ZERO = 2.5
"""A posterior whose mean is this many sds above 0 owes little of its shape to the bound there."""
NEAR_ZERO = 2.0
"""A corner holds signed effects back if least squares puts its hazard fewer standard errors than this above 0."""

# The data contradict a model.
PROTECTIVE_DEVIATE = 2.33
"""The normal deviate that is exceeded with a chance of 0.01."""
MIX_LEVEL = 0.01
"""The level of the tests that the mix of causes is constant."""
FEWEST_EVENTS_FOR_A_MIX = 5
"""Of the second commonest cause, for each added column. With fewer, the chi-squared distribution is no guide."""
MARKOV_LEVEL = 0.01
"""The level of the test that the time of entering a state does not matter."""
UNSHARED_FRAILTY = 2.0
"""The mean over some draws of a score statistic, past which a frailty is not shared with the terminal event."""
FEWEST_TIED_RECURRENCES = 50
OVERDISPERSION = 1.2
"""Recurrences cluster within subjects if their rate's robust sd is this many times the model's."""
UNIDENTIFIED_SD, MOST_STAYS_IN_A_GAP = 0.8, 3.0
"""Visits do not identify a rate whose logarithm has a larger sd, or which may be so many times in a short gap."""
SHORT_GAP = 0.1
"""The quantile of the gaps between visits that counts as short."""
REPORTED_LEVEL = 0.05
"""The level of the tests that a report speaks of."""

# Ties.
SPIKING_TIE = 20
"""A tie of so many events can repay the Poisson knots that a spike in the hazard costs."""
COARSE_TIE, TIE_BIAS, LEAST_SURVIVAL = 0.05, 0.75, 0.05
"""Times are too coarse if a typical tie takes this share of those at risk, and if ties bias a curve by so many
standard errors while it is above this survival."""
HEAVY_TIE = 0.1
"""A tie is heavy if two subjects or more, and at least this share of those at risk, leave a state at one time."""

# Rows, subjects and risk sets.
AFTER_CENSORING, AFTER_ANY_EXIT = 0.05, 0.25
"""The shares of rows that must start at another's censoring, or at any other's exit, to be doubtful."""
FEWEST_AT_RISK, SHARE_AT_ONCE = 10, 0.25
"""A column follows the clock if this share of at least so many subjects change it at one time."""
NEGLIGIBLE_GAP = 0.01
"""Time with nobody at risk is passed over if it is under this share of the follow-up and of the mean lifetime."""
SETTLED_SHARE = 0.05
"""The masses of a doubly censored estimate are settled if at most this share of resamples would empty one."""
RELIABLE_DEVIATE = 1.96
"""Its error is unreliable if a step elsewhere passes a test at this deviate, and moves it by as many errors."""
FEWEST_CLUSTERS = 30
"""Errors are taken over the clusters of a frailty, a random effect or `groups=` only if there are so many."""
NEVER_REACHED = 0.025
"""The share of simulated trials that may fall short of a number of events before a forecast warns."""
NOT_REACHED = 0.5
"""A quantile is not reached if at least this share of its draws lie past the follow-up."""

# Borrowing.
DRIFT_DEVIATE = 2.5
"""Historical rows conflict with a study if their drift, left free, is so many sds from 0."""

# Forecasts and pooled fits.
MOST_DROPPED_OUT = 0.5
"""The share of the censored patients that may be taken to have dropped out, without being said to."""
BUNCHED_RATIO, BUNCHED_LEVEL = 2.0, 1e-3
"""Dropouts are bunched before now if they are so many times too many for the time at risk, at this level."""
FEWEST_COMPLETERS = 5
"""So many dropouts at the longest follow-up of all suggest that it is fixed."""
MOST_EXTRAPOLATED = 0.25
"""The share of a forecast's new events that may come later in a patient's follow-up than any that was observed."""
FEWEST_IMPUTATIONS = 5

# Life tables, cure and outside counts.
OLDEST_AGE, YEARS_BEFORE_A_TABLE = 130, 120
"""Beyond these an age or a year is taken to be in another unit. A year of birth may lie well before a table."""
HIGHEST_YEARLY_RATE, LOWEST_RATE_IN_OLD_AGE = 5.0, 0.005
"""A life table's highest rate must lie between them. Without ages of 70 or more, the lower is a hundredth of this."""
HEALTHIER_DEVIATE = 2.5
"""A sample is healthier than its population if its deaths are so many Poisson sds below those expected."""
LEAST_FALL_IN_VARIANCE = 0.25
"""The share of its variance that borrowing is taken to remove at least, in judging how far an effect has moved."""
CONFLICT_DEVIATE = 3.0
"""Outside counts conflict with a study if their rates, or their bias from 0, are so many sds apart."""
MISFIT_DEVIATE = 4.0
"""A fit misses a part of its evidence if the deaths there are so many sds from those expected. The parts are many."""
LEAST_LAST_AGE, SHORTEST_YEARS = 85, 0.25
"""A life table that ends sooner is cut short; and a follow-up that is shorter by its unit suggests the wrong one."""
UNCURED_LEFT, LATE_SHARE, STILL_FOLLOWED = 0.12, 0.8, 0.1
"""There is no plateau if more of the uncured are left at this share of the time for which this share are followed."""
NEGLIGIBLE_REST = 1e-3
"""A mean lifetime ends where time × discounted survival falls below this share of the follow-up."""
