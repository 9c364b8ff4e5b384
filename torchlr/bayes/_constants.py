"""The numbers that several parts of the default fit share and that are not learned, each with its reason."""

# Past this rank, a sweep's r² memory is dear.
MOST_RANK = 128
# So many steps of block Lanczos tell singular values that stand out from those that do not.
LANCZOS_STEPS = 3
# A row's noise is drawn toward the common level as if by twice this many entries, so that a few cannot give it none.
NOISE_SHAPE = 12.0
# A plain mean of a row or a column is drawn toward that of all as if by so many more entries.
DAMPING = 2
# A Gaussian value lies beyond this many standard deviations less than once in a million.
FAR = 5.0
# Likelihoods are compared by errors that are capped at so many standard deviations. That is as large as a step between
# two levels, whose mean a fit must get right, and far less than a gross outlier, which no fit can predict.
ERROR_CAP = 2.0
# The self-check looks at about so many entries, which give its errors to 1%. To beat the baseline is to gain more.
CHECKED_ENTRIES, CLEAR_GAIN = 10_000, 0.01
