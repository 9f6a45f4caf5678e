"""A model's settings, apart from the means to fit it. Imports nothing slow."""

import inspect
import re
from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, get_type_hints

from pydantic import ConfigDict, model_validator

from torchbnp.base.errors import InputError
from torchbnp.base.options import Options
from torchbnp.inference.settings import Adaptive

if TYPE_CHECKING:
    from torchbnp.data.structures.design import Design


class ModelSettings(Options):
    """Each field is a keyword argument in Python, and a key under `model` in an experiment."""

    model_config = ConfigDict(validate_default=True)  # so that a default may be a Pyro distribution

    kind: str

    # Settings that came with a corrected default. A stored run that lacks one began under this value, and keeps it.
    before_correction: ClassVar[Mapping[str, Any]] = {}

    @abstractmethod
    def column_names(self) -> list[str]:
        """The columns that the model reads, by which the reader finds the header."""

    @abstractmethod
    def fit_type(self) -> type[Any]:
        """The model's subclass of `Fit`."""

    def problem_type(self) -> type[Any]:
        """The model's subclass of `Problem`: the type that its fit declares for `problem`."""
        found = get_type_hints(self.fit_type())["problem"]
        if inspect.isabstract(found):
            lacking = " and ".join(sorted(found.__abstractmethods__))
            raise InputError(
                f"{self.fit_type().__name__} should declare `problem: YourProblem`, a subclass of Problem that defines "
                f"{lacking}"
            )
        return found

    def settled(self, table: Any) -> Self:
        """With any settings filled in that were left to the table."""
        return self

    def intake_type(self) -> type[Any]:
        """As much of the problem as `check` needs. A shipped model has a part that loads no PyTorch."""
        return self.problem_type()

    def check_adaptive(self, settings: Adaptive) -> None:
        """Raise an InputError unless the kernel can grow its truncation under these settings."""
        raise InputError(f"the {self.kind} model has no adaptive truncation")


class FormulaSettings(ModelSettings):
    """Of a model with formulas. `standardise` says how their terms are scaled before the priors are put on them."""

    standardise: Literal["orthogonal", "separate"] = "orthogonal"

    before_correction: ClassVar[Mapping[str, Any]] = {"standardise": "separate"}

    @model_validator(mode="before")
    @classmethod
    def _from_two_sides(cls, given: Any) -> Any:
        """A `formula` such as "y ~ x" names the response too."""
        formula = given.get("formula") if isinstance(given, Mapping) else None
        if not isinstance(formula, str) or not (sides := two_sides(formula)):
            return given
        return cls._with_response(dict(given) | {"formula": sides[1]}, sides[0])

    @classmethod
    def _with_response(cls, settings: dict[str, Any], response: str) -> dict[str, Any]:
        """settings: with the right-hand side as their formula."""
        if settings.get("response") not in (None, "", response.strip("`")):
            raise ValueError(f"the formula's response is '{response}', and 'response' is '{settings['response']}'")
        return settings | {"response": response.strip("`")}

    def design_of(self, formula: str, frame: Any) -> "Design":
        """A formula's terms for these covariates, scaled as `standardise` says."""
        from torchbnp.data.structures.design import Design

        return Design.of(formula, frame, self.standardise == "orthogonal")


def two_sides(formula: str) -> tuple[str, str] | None:
    """The response and the terms, or None if it is a right-hand side alone."""
    found = re.fullmatch(r"((?:`[^`]*`|[^`~])*+)~(.*)", formula, re.DOTALL)
    return (
        (found[1].strip(), found[2].strip())
        if found and found[1].strip() and found[1].count("(") == found[1].count(")")
        else None
    )


def require_growth(settings: Adaptive, level: int | None) -> None:
    """For a model whose adaptive truncation follows no predictive density."""
    if settings.stop_on != "ess":
        raise InputError("this model's adaptive truncation stops on the ESS; set adaptive.stop_on to ess")
    if level and settings.max_level <= level:
        raise InputError(f"adaptive.max_level should be above the starting truncation of {level}")
