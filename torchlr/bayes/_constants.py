"""The numbers that several parts of the default fit share and that are not learned, each with its reason."""

# The first rank is high enough for most data, and surplus components die. Past the last, a sweep's r² memory is dear.
FIRST_RANK, MOST_RANK = 20, 128
# If the noise has less than this fraction of the data's variance, the data may be exact.
NEARLY_EXACT = 1e-5
# Below this many entries per degree of freedom, descent from the spectral start is not to be trusted.
SCARCE = 2.4
# So many steps of block Lanczos tell singular values that stand out from those that do not.
LANCZOS_STEPS = 3
# So many sweeps without a new least validation error end a fit, and so many ranks without a gain end their search.
PATIENCE = 3
# A row's noise is drawn toward the common level as if by twice this many entries, so that a few cannot give it none.
NOISE_SHAPE = 12.0
# A Gaussian value lies beyond this many standard deviations less than once in a million.
FAR = 5.0
# Residuals have heavy tails if their `tail_weight` is above that of the Laplace distribution.
HEAVY_TAILS = 2.0
# Likelihoods are compared by errors that are capped at so many standard deviations. That is as large as a step between
# two levels, whose mean a fit must get right, and far less than a gross outlier, which no fit can predict.
ERROR_CAP = 2.0
# The self-check looks at about so many entries, which give its errors to 1%. To beat the baseline is to gain more.
CHECKED_ENTRIES, CLEAR_GAIN = 10_000, 0.01
