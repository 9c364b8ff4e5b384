"""The numbers that steer the default fit and are not learned from the data, each with its reason."""

# The first rank is high enough for most data, and surplus components die. Past the last, a sweep's r² memory is dear.
FIRST_RANK, MOST_RANK = 20, 128
# Sweeps end when one moves the predictions by less than the first fraction of the noise. A small `tol` asks for less,
# down to the second, where the priors would only drift on for hundreds of sweeps without changing the predictions.
SETTLED, MOST_SETTLED = 0.01, 0.001
# The rank is revised at this larger fraction, so that few sweeps are spent on a rank that will not stay.
NEARLY_SETTLED = 0.05
# Once a sweep no longer halves the movement, the next overshoots by this factor, as in Young's SOR.
OVERRELAXATION = 1.5
# A component is dead once it is this fraction of the weakest one that the entries could tell from noise. Before the
# sweeps have nearly settled, one that will matter can still be very weak, so the fraction is squared.
DEAD = 0.02
# If the noise has less than this fraction of the data's variance, the data may be exact.
SUSPICIOUSLY_SMALL = 1e-5
# Less noise than this, as a share of the data's mean square, is none. Systems of that condition keep four digits.
LEAST_NOISE = 1e-12
# An exact fit is evidence only if it has more than so many entries for each unknown.
DETERMINED = 1.2
# So many steps of block Lanczos tell singular values that stand out from those that do not.
LANCZOS_STEPS = 3
# So many sweeps without a new least validation error end a fit, and so many ranks without a gain end their search.
PATIENCE = 3
# Loosely linked blocks of entries can each be fitted by components of their own, which predict nothing between the
# blocks. Only the prior prefers shared components, and its weight is that of the noise. So on such a pattern the noise
# is held above a floor, which falls in steps between these fractions of the data's variance.
FIRST_FLOOR, LAST_FLOOR = 2e-3, 1e-7
# A line's noise is drawn toward the common level as if by twice the prior's shape in entries. The shape is learned,
# between the first bound, where a few entries cannot yet give a line no noise at all, and the second, where it starts.
LEAST_SHAPE, MOST_SHAPE = 12.0, 48.0
# A Gaussian value lies beyond this many standard deviations less than once in a million.
FAR = 5.0
# Residuals have heavy tails if their `tail_weight` is above that of Laplace's law.
HEAVY_TAILS = 2.0
# Likelihoods are compared by errors that are capped at so many of a line's scales. That is as large as a step between
# two levels, whose mean a fit must get right, and far less than a gross outlier, which no fit can predict.
ERROR_CAP = 2.0
# The pattern is described by at most so many singular vectors, and by one for so many lines.
PATTERN_FEATURES, LINES_PER_FEATURE = 16, 25
# The self-check looks at about so many entries, which give its errors to 1%. To beat the baseline is to gain more.
CHECKED_ENTRIES, CLEAR_GAIN = 10_000, 0.01
