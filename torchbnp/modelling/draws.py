"""A fit's draws as tensors, with the weights that adaptive truncation gives them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.inference.diagnostics import FEWEST_DRAWS
from torchbnp.inference.sampling import FULL_LIMIT
from torchbnp.posterior import adaptation
from torchbnp.posterior.bands import labelled_bands
from torchbnp.posterior.weighting import Weighting

ALL = slice(None)
LEFTOVER_LIMIT = 0.005


@dataclass(frozen=True)
class Draws:
    """Tensors are (chain, draw, ...). `kept` selects draws, as `thinned` does."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset

    def tensor(self, name: str, kept: slice = ALL) -> Tensor:
        """One of the kernel's records."""
        return torch.from_numpy(self.posterior[name].to_numpy()[:, kept])

    def records(self, kept: slice = ALL) -> Named:
        return {str(name): self.tensor(str(name), kept) for name in self.posterior}

    def thinned(self, most: int) -> slice:
        """Evenly spaced draws, at most `most` over all chains, for summaries too costly to take on all."""
        sizes = self.posterior.sizes
        step = math.ceil(sizes["draw"] / max(FEWEST_DRAWS, most // sizes["chain"]))
        return slice(None, None, step - (step > 1 and math.ceil(sizes["draw"] / step) < FEWEST_DRAWS))

    def weighting(self, kept: slice = ALL) -> Weighting | None:
        """None unless the draws are particles."""
        weighting = adaptation.weighting_of(self.sample_stats)
        return weighting and weighting.select(kept)

    def weights(self, kept: slice = ALL) -> Tensor:
        """Over chains and then draws, summing to 1."""
        count = self.sample_stats["lp"][:, kept].size
        weighting = self.weighting(kept)
        return weighting.weights if weighting else torch.full((count,), 1 / count, dtype=torch.float64)

    def bands(
        self, values: Tensor, labels: pd.DataFrame | Mapping[str, Any], interval: float, kept: slice = ALL
    ) -> pd.DataFrame:
        """Each quantity's row of `labels`, with its mean, interval and diagnostics. values: (chain, draw, quantity)."""
        return labelled_bands(values, pd.DataFrame(labels), interval, self.weighting(kept))

    def truncation_warnings(self, alternative: str = "", prefix: str = "") -> list[str]:
        """From the records of truncated weights, if there are any, for the worst of several mixtures."""
        if self.weighting() or f"{prefix}leftover_weight" not in self.posterior:
            return []
        leftover = float(self.tensor(f"{prefix}leftover_weight").mean((0, 1)).max())
        usable = self.tensor(f"{prefix}log_weights").isfinite()
        usable |= f"{prefix}components" in self.posterior  # weights that draw their number could have taken more
        full = float((self.tensor(f"{prefix}clusters") >= usable.sum(-1)).double().mean((0, 1)).max())
        if leftover <= LEFTOVER_LIMIT and full <= FULL_LIMIT:
            return []
        return [
            f"The truncation is too short: it leaves out a mean weight of {leftover:.3f} (limit {LEFTOVER_LIMIT}), and "
            f"every component is occupied in {full:.0%} of the draws (limit {FULL_LIMIT:.0%}). Raise model.truncation, "
            f"say to {max(3 * usable.shape[-1], 25)}{alternative}."
        ]
