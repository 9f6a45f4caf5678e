"""The few parameters that are reported on a column's standard scale, and are marked so wherever they show."""

MARK = "standardised"
_PARAMETERS = {
    "base_mean",
    "base_covariance",
    "covariance_scale",
    "atom_intercept",
    "innovation_variance",
    "haul_variance",
}


def is_standardised(parameter: str) -> bool:
    return parameter.partition("[")[0] in _PARAMETERS


def marked(parameter: str) -> str:
    return f"{parameter}, {MARK}" if is_standardised(parameter) else parameter
