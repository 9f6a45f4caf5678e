"""What the curves' kernels read and write."""

from typing import Any, NamedTuple

from torchbnp.ops.runtime.jit import Record, leaf


class Given(NamedTuple):
    """The data and the prior. Each array has a first axis of length one, though the response may have the chains'."""

    response: Any
    design: Any
    subject: Any
    counts: Any
    covariates: Any
    mean: Any
    sd: Any
    differences: Any
    scale_mean: Any
    none_fixed: Any
    nugget: Any  # its prior, as in `distributions.fused`
    df: float
    scale_df: float
    penalty_shape: float
    penalty_rate: float
    common_mean: float
    common_sd: float  # 0 if each subject has its own variance


class Values(NamedTuple):
    """As in `prior.State`."""

    spline: Any
    penalty: Any
    coefficients: Any
    whitening: Any
    scale: Any
    subjects: Any
    shared: Any


class Moving(NamedTuple):
    subjects_log_step: Any
    shared_log_step: Any
    rates: Any  # these two give the correlations that are factored next
    nugget: Any
    squares: Any  # of each subject's whitened residuals, under the present values
    log_determinants: Any
    gain: Any  # the proposal's log ratio, but for the likelihood
    precision: Any  # these three are scratch
    row: Any
    spare: Any


@leaf
def deviation(given: Record, values: Record, c: int, s: int, parameter: int) -> float:
    """Of subject s from its regression on the covariates."""
    rest = values.subjects[c, s, parameter]
    for term in range(given.covariates.shape[2]):
        rest -= given.covariates[0, s, term] * values.coefficients[c, term, parameter]
    return rest


@leaf
def log_variance_of(given: Record, values: Record, c: int, s: int) -> float:
    return values.shared[c] if given.common_sd > 0.0 else values.subjects[c, s, 0]
