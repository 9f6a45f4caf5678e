"""A sampler for any regression whose predictor is a sum of terms. The maturity model shows its use.

`pooled` joins rows that share their terms, and `RegressionKernel.of` makes the sampler from the terms and a family.
`predictor` evaluates the draws at new rows. `torchbnp.regression` explains the method.
"""

from typing import TYPE_CHECKING

from torchbnp.base.imports import on_first_use

if TYPE_CHECKING:
    from torchbnp.regression.families.binomial import Binomial
    from torchbnp.regression.families.gaussian import KnownVariance
    from torchbnp.regression.families.ordinal import Ordinal, cutoffs_of
    from torchbnp.regression.fitted import NewGroup, interpolated, predictor
    from torchbnp.regression.fused_layout import SCALE, SHARE
    from torchbnp.regression.kernel import RegressionKernel, State
    from torchbnp.regression.terms import Autoregressive, Coefficient, Group, Smooth, Term, in_order, pooled

__all__ = [
    "SCALE", "SHARE", "Autoregressive", "Binomial", "Coefficient", "Group", "KnownVariance", "NewGroup", "Ordinal",
    "RegressionKernel", "Smooth", "State", "Term", "cutoffs_of", "in_order", "interpolated", "pooled", "predictor",
]  # fmt: skip

if not TYPE_CHECKING:
    __getattr__, __dir__ = on_first_use(__name__)
