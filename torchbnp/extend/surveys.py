"""The parts of a model of a fish survey, whose subclass of `SurveyFit` then has the ogive, thresholds and exports.

The maturity model shows its use.
"""

from typing import TYPE_CHECKING

from torchbnp.base.imports import on_first_use

if TYPE_CHECKING:
    from torchbnp.data.structures.hauls import effective_weights, read_weights, weights_from_measured
    from torchbnp.data.structures.survey import NO_HAUL
    from torchbnp.fisheries.curves import OgiveCurves
    from torchbnp.fisheries.fit import SurveyFit
    from torchbnp.fisheries.intake import SurveyIntake
    from torchbnp.fisheries.monotone import never_falling
    from torchbnp.fisheries.scoring import at_observed
    from torchbnp.fisheries.settings import SurveySettings
    from torchbnp.posterior.bands import with_negligible
    from torchbnp.posterior.cells import Cells
    from torchbnp.posterior.curve_tables import CURVE_POINTS, Values
    from torchbnp.posterior.weighting import Weighting

__all__ = [
    "CURVE_POINTS", "NO_HAUL", "Cells", "OgiveCurves", "SurveyFit", "SurveyIntake", "SurveySettings", "Values",
    "Weighting", "at_observed", "effective_weights", "never_falling", "read_weights", "weights_from_measured",
    "with_negligible",
]  # fmt: skip

if not TYPE_CHECKING:
    __getattr__, __dir__ = on_first_use(__name__)
