"""What the models that are made of `ZeroMeanLaw`s share in naming and summarising their draws."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.base.errors import InputError, suggestion
from torchbnp.base.named import Named
from torchbnp.modelling.fit import Fit
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.reporting.results import Exhibit
from torchbnp.reporting.words import estimate

DENSITY_DRAWS, GRID, SURFACE_GRID = 4000, 101, 31
TAIL = 0.004  # of the mean density, beyond each end of a default grid
KNOTS, LOWEST_DENSITY = 125, 0.02  # heavy tails are cut sooner, where they fall to this share of the peak
LIGHTEST_SHOWN = 0.01
SHAPES = ["skewness", "excess_kurtosis"]
SCALARS = ("concentration", "smoothness", "probability", "clusters")


def law_dimensions(law: str, column: str) -> dict[str, tuple[str, ...]]:
    component = f"{law}_component"
    return {
        f"{law}_log_weights": (component,),
        f"{law}_correlations": (component,),
        f"{law}_means": (component, column),
        f"{law}_covariances": (component, column, f"other_{column}"),
    }


def law_scalars(record: Mapping[str, Tensor], laws: Sequence[str]) -> Named:
    return {f"{name}[{law}]": record[f"{law}_{name}"] for law in laws for name in SCALARS if f"{law}_{name}" in record}


def law_mixture(record: Mapping[str, Tensor], law: str, to_user: Tensor) -> GaussianMixture:
    """to_user: the matrix that takes its values to the user's units."""
    log_weights, means, covariances = (record[f"{law}_{name}"] for name in ("log_weights", "means", "covariances"))
    return GaussianMixture(log_weights, means @ to_user.T, to_user @ covariances @ to_user.T)


def spreads_and_correlations(mixture: GaussianMixture, names: Sequence[str], prefix: str) -> Named:
    covariance = mixture.covariance()
    spread = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    scalars = {f"{prefix}sd[{name}]": spread[..., j] for j, name in enumerate(names)}
    for i, j in combinations(range(len(names)), 2):
        scalars[f"{prefix}correlation[{names[i]}, {names[j]}]"] = (
            covariance[..., i, j] / spread[..., i] / spread[..., j]
        )
    return scalars


class ZeroMeanFit(Fit):
    def _grid(self, mixture: GaussianMixture, points: int, values: Any = None) -> Tensor:
        """The user's values, or else a grid over the bulk of the first column's mean density."""
        if values is not None:
            given = torch.tensor(np.array(values, float).ravel())
            if not len(given) or not given.isfinite().all():
                raise InputError("'values' should be one or more finite numbers")
            return given
        sample = mixture.marginal([0]).sample(20, torch.Generator().manual_seed(0)).numpy()
        knots = np.quantile(sample, np.linspace(TAIL, 1 - TAIL, KNOTS))
        widths = np.diff(knots)  # of equally probable intervals, so the widest have the lowest density
        shown = np.flatnonzero(LOWEST_DENSITY * widths <= np.quantile(widths, 0.1))
        low, high = knots[min(shown[0], KNOTS // 20)], knots[max(shown[-1] + 1, KNOTS - 1 - KNOTS // 20)]
        return torch.linspace(low, high, points, dtype=torch.float64)

    def _densities(
        self, mixtures: Mapping[str, GaussianMixture], only: str | None, values: Any, interval: float, kept: slice
    ) -> pd.DataFrame:
        """Of one-column mixtures under their names."""
        if only is not None and only not in mixtures:
            raise InputError(f"there is no density of '{only}'; {suggestion(only, mixtures)}")
        tables = []
        for name, mixture in ({only: mixtures[only]} if only else mixtures).items():
            grid = self._grid(mixture, GRID, values)
            labels = pd.DataFrame({"variable": name, "value": grid.numpy()})
            tables.append(self.draws.bands(mixture.log_density(grid[:, None]).exp(), labels, interval, kept))
        return pd.concat(tables, ignore_index=True)

    def _surface(
        self, mixture: GaussianMixture, known: list[str], chosen: Sequence[str] | None, interval: float, kept: slice
    ) -> pd.DataFrame:
        """Of two of the mixture's `known` columns, by default the first two."""
        names = known[:2] if chosen is None else list(chosen)
        if len(names) != 2 or len(set(names) & set(known)) != 2:
            raise InputError(f"a joint density takes two of: {', '.join(known)}")
        mixture = mixture.marginal([known.index(name) for name in names])
        points = torch.cartesian_prod(*(self._grid(mixture.marginal([j]), SURFACE_GRID) for j in range(2)))
        first, second = points.T.numpy()
        labels = pd.DataFrame({"variable": names[0], "value": first, "other_variable": names[1], "other_value": second})
        return self.draws.bands(mixture.log_density(points).exp(), labels, interval, kept)

    def _shapes(self, mixtures: Mapping[str, GaussianMixture], interval: float, kept: slice) -> pd.DataFrame:
        """Of one-column mixtures under their names."""
        values = torch.stack([_skew_and_tails(mixture) for mixture in mixtures.values()], 2).flatten(2)
        labels = pd.DataFrame({"variable": list(mixtures)}).merge(pd.DataFrame({"measure": SHAPES}), "cross")
        positive = self.draws.weights(kept) @ (values > 0).flatten(0, 1).double()
        return self.draws.bands(values, labels, interval, kept).assign(probability_positive=positive.numpy())

    def _components(self, mixture: GaussianMixture, terms: Sequence[str], interval: float) -> pd.DataFrame:
        """Numbered by decreasing weight in each draw, as far as the mean weight is 1%."""
        log_weights, order = mixture.log_weights.sort(dim=2, descending=True)
        order = order[..., : int((self.draws.weights() @ log_weights.exp().flatten(0, 1) >= LIGHTEST_SHOWN).sum())]
        means, covariances = (
            mixture.means.take_along_dim(order[..., None], 2),
            mixture.covariances.take_along_dim(order[..., None, None], 2),
        )
        alone = GaussianMixture(torch.zeros_like(means[..., :1]), means[..., None, :], covariances[..., None, :, :])
        named = {"weight": mixture.log_weights.gather(2, order).exp()}
        named |= {f"mean[{term}]": means[..., j] for j, term in enumerate(terms)} | spreads_and_correlations(
            alone, terms, ""
        )
        labels = pd.DataFrame({"component": np.arange(order.shape[2]) + 1}).merge(
            pd.DataFrame({"parameter": list(named)}), "cross"
        )
        return self.draws.bands(torch.stack(list(named.values()), 3), labels, interval)

    def _law_warnings(self, laws: Sequence[str]) -> list[str]:
        truncated = [law for law in laws if f"{law}_leftover_weight" in self.posterior]
        found = [(law, self._truncation_warnings(f"{law}_")) for law in truncated]
        return [f"For the {law}: {message}" for law, messages in found for message in messages]


def shape_exhibit(shapes: pd.DataFrame) -> Exhibit:
    table = shapes[["variable"]].assign(
        measure=shapes["measure"].str.replace("_", " "),
        estimate=[estimate(row) for row in shapes.to_dict("records")],
        **{"probability positive": shapes["probability_positive"].map("{:.2f}".format)},
    )
    caption = (
        "Both are zero for a normal. Rare, far components make the kurtosis's mean unstable, so read its interval."
    )
    return Exhibit("density", "Skew and tails", caption, table)


def _skew_and_tails(mixture: GaussianMixture) -> Tensor:
    weights, variances = mixture.log_weights.exp(), mixture.covariances[..., 0, 0]
    means = mixture.means[..., 0] - (weights * mixture.means[..., 0]).sum(-1, keepdim=True)
    second = (weights * (means**2 + variances)).sum(-1)
    third = (weights * (means**3 + 3 * means * variances)).sum(-1)
    fourth = (weights * (means**4 + 6 * means**2 * variances + 3 * variances**2)).sum(-1)
    return torch.stack([third / second**1.5, fourth / second**2 - 3], -1)
