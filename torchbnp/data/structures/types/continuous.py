"""Numbers that are exact, or rounded to a `resolution`."""

from dataclasses import replace
from typing import TYPE_CHECKING

from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.data.structures.mixed_scales import unit_warnings
from torchbnp.data.structures.numeric_column import NumericColumn
from torchbnp.data.structures.ties import rounding_step

if TYPE_CHECKING:
    from torch import Tensor


class Continuous(NumericColumn):
    options = ("resolution", *NumericColumn.options)
    is_linear = True
    heap_remedy = (
        "If that value is a limit or stands for none, declare the column censored there, or model it apart. If the "
        "column has few values, declare it 'ordinal'."
    )

    def given_values(self, table: Table, uncensored: Floats) -> tuple[Column, list[str]]:
        warnings = unit_warnings(self.name, uncensored)
        if self.step or not (step := rounding_step(uncensored, table.reading.ties)):
            return self, warnings
        taken = f"as rounded to the nearest {step:g}"
        if not _is_round(step):
            taken = f"to be known within a width of {step:.2g}, which is their usual gap"
        warnings.append(
            f"Column '{self.name}' is heavily tied, so its values are taken {taken}; as exact values they would let "
            "components collapse onto the ties. Set its 'resolution' to choose the step."
        )
        return replace(self, declared=self.declared.model_copy(update={"resolution": step})), warnings

    def mixture_mean(self, log_weights: "Tensor", means: "Tensor", variances: "Tensor") -> "Tensor":
        return self.centre + self.scale * (log_weights.exp() * means).sum(-2)

    def contents(self, present: Floats) -> str:
        return super().contents(present) + (f", {self._rounding}" if self.step else "")

    def notes(self) -> list[str]:
        return ([self._rounding] if self.step else []) + super().notes()

    @property
    def _rounding(self) -> str:
        return f"rounded to {self.step:g}" if _is_round(self.step) else f"known within a width of {self.step:.2g}"


def _is_round(step: float) -> bool:
    """Otherwise nobody rounded to it: the values are some function, such as the logarithm, of rounded ones."""
    return float(f"{step:.4g}") == step
