"""How many Metropolis steps a sweep makes, and of what size."""

SUBJECT_WALKS, RATE_CARRIES, SHARED_WALKS = 5, 4, 2  # in a sweep
CARRY_STEP, LONGEST_STEP, STRETCH_STEP = (
    0.6,
    20.0,
    1.5,
)  # in standard errors, as a multiple of that, and for one subject
TARGET_ACCEPTANCE = 0.4
# Roughly, of one row about the log variance and about a log rate. They only shape the proposals.
INFORMATION = VARIANCE_INFORMATION, RATE_INFORMATION = 0.4, 0.06
