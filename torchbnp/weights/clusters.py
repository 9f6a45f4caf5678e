"""The number of clusters that a prior expects among a number of rows, and the parameter that gives a wanted number."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy  # its slow submodules load on first use

from torchbnp.base.errors import InputError
from torchbnp.weights.settings import PARAMETERS, Weights

IMPLIED = {"dirichlet": {"discount": 0.0}, "inverse_gaussian": {"discount": 0.5}}
MOST_ROWS = 20_000  # for the two kinds whose cost grows with the rows


def expected_clusters(rows: int, kind: str = "dirichlet", **parameters: Any) -> float:
    """The prior mean number of clusters among `rows` rows, for untruncated weights with fixed parameters.

    rows: their number.
    kind: of the weights, as in `Mixture`.
    parameters: the weights' own, by name.

    Returns a float.

    >>> torchbnp.expected_clusters(100, concentration=1.0)
    """
    if kind == "finite_mixture":
        raise InputError("finite_mixture weights expect 1 + 'rate' components; the clusters are at most so many")
    given = Weights(kind=kind, **parameters).parameters()
    if unfixed := [name for name, value in given.items() if not isinstance(value, int | float)]:
        raise InputError(f"give '{unfixed[0]}' as one number")
    return _expected(rows, kind, given)


def parameters_for_clusters(clusters: float, rows: int, kind: str = "dirichlet", **fixed: Any) -> dict[str, Any]:
    """Settings for weights that expect `clusters` clusters among `rows` rows.

    Solves for the concentration, or `b` of general sticks, or the geometric probability. Any other must be given.

    clusters: the number to expect.
    rows: their number.
    kind: of the weights, as in `Mixture`.
    fixed: the weights' other parameters, by name.

    Returns a dict to give as `weights`.

    >>> torchbnp.parameters_for_clusters(5, 100)
    """
    others = Weights(kind=kind, expected_clusters=clusters, **fixed).parameters()
    name, shift = next(iter(PARAMETERS[kind])), others["discount"] if kind == "pitman_yor" else 0

    def settings(free: float) -> dict[str, Any]:
        return others | {name: float(scipy.special.expit(-free) if kind == "geometric" else np.exp(free) - shift)}

    def excess(free: float) -> float:
        return _expected(rows, kind, settings(free)) - clusters

    ends = (-9, 9)
    if not excess(ends[0]) < 0 < excess(ends[1]):
        lowest, highest = (excess(end) + clusters for end in ends)
        raise InputError(
            f"these weights can expect {lowest:.4g} to {highest:.4g} clusters in {rows} rows, not {clusters}"
        )
    return {"kind": kind} | settings(scipy.optimize.brentq(excess, *ends, xtol=1e-6))


def _expected(rows: int, kind: str, parameters: Mapping[str, Any]) -> float:
    formulas: dict[str, Callable[..., float]] = {"dirichlet": _pitman_yor, "pitman_yor": _pitman_yor}
    formulas |= {"geometric": _geometric, "stick_breaking": _beta_sticks}
    formula = formulas.get(kind, _generalised_gamma)
    if rows < 1 or (rows > MOST_ROWS and formula in (_beta_sticks, _generalised_gamma)):
        raise InputError(f"the expected clusters of {kind} weights need 1 to {MOST_ROWS:,} rows, got {rows:,}")
    return float(formula(rows, **IMPLIED.get(kind, {}), **parameters))


def _pitman_yor(rows: int, concentration: float, discount: float) -> float:
    """Sums the probability that each row starts a cluster, which is (M + d)_i / (M + 1)_i after i rows."""
    earlier = np.arange(rows - 1)
    return 1 + np.cumprod((concentration + discount + earlier) / (concentration + 1 + earlier)).sum()


def _geometric(rows: int, probability: float) -> float:
    weights = probability * (1 - probability) ** np.arange(np.ceil((np.log(rows) + 25) / probability))
    return -np.expm1(rows * np.log1p(-weights)).sum()


def _beta_sticks(rows: int, a: float, b: float) -> float:
    """The first stick that takes any rows takes a beta-binomial number, and the others start afresh."""
    number = np.arange(rows + 1)
    log_taken, log_passed = (
        scipy.special.gammaln(shape + number) - scipy.special.gammaln(1 + number) for shape in (a, b)
    )
    expected = np.zeros(rows + 1)
    for total in range(1, rows + 1):
        chances = scipy.special.softmax(log_taken[total:0:-1] + log_passed[:total])
        expected[total] = 1 + chances @ expected[:total]
    return expected[rows]


def _generalised_gamma(rows: int, concentration: float, discount: float) -> float:
    """Let rows arrive at the rate of the total mass. Clusters then appear as a unit Poisson process in ψ(time).

    With ψ the Laplace exponent, the answer is ∫ P(fewer than `rows` rows so far) dψ. That probability comes from the
    generating function exp(−ψ(time × (1 − z))), by Abate and Whitt's sum around a circle.
    """
    discount = max(discount, 1e-9)
    exponents = np.geomspace(1e-3, rows + 10 * np.sqrt(rows) + 30, 401)
    times = np.expm1(np.minimum(np.log1p(exponents * discount / concentration) / discount, 600))
    circle = 1e-8 ** (0.5 / rows) * np.exp(1j * np.pi * np.arange(rows + 1) / rows)
    factors = np.r_[1, np.full(rows - 1, 2), 1] / (2 * rows * (1 - circle) * circle ** (rows - 1))

    def too_few(time: float, exponent: float) -> float:
        stretch = (concentration / discount + exponent) * scipy.special.expm1(
            discount * np.log(1 - circle * time / (1 + time))
        )
        return (np.exp(-exponent - stretch) @ factors).real

    chances = np.array([too_few(*pair) for pair in zip(times, exponents, strict=True)])
    return exponents[0] + scipy.integrate.simpson(chances * exponents, x=np.log(exponents))
