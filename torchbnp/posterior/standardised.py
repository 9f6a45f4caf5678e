"""The few parameters that are reported on a column's standard scale, and are marked so wherever they show."""

from typing import Any

MARK = "standardised"
_PARAMETERS = {
    "base_mean",
    "base_covariance",
    "covariance_scale",
    "atom_intercept",
    "innovation_variance",
    "haul_variance",
}

# The endings of the names of records that have units. A sampler holds them on its own scale.
_RECORDS = (
    "coefficients", "means", "mean", "covariances", "covariance", "variance", "variances", "whitening", "effects",
    "sticks", "trend", "noise", "slopes", "smooth", "series", "scale", "intercept", "subjects",
)  # fmt: skip
NOTE = "on the sampler's standard scale, not in the data's units; for those, give a table's method draws=True"


def with_marks(posterior: Any) -> Any:
    """A dataset of draws, in which the variables that are on a standard scale say so."""
    posterior = posterior.copy()
    for name, variable in posterior.data_vars.items():
        stem = name.rstrip("_0123456789")
        if stem.endswith(_RECORDS) or is_standardised(name):
            variable.attrs |= {"scale": MARK, "note": NOTE}
    return posterior


def is_standardised(parameter: str) -> bool:
    return parameter.partition("[")[0] in _PARAMETERS


def marked(parameter: str) -> str:
    return f"{parameter}, {MARK}" if is_standardised(parameter) else parameter
