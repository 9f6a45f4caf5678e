"""The model as users meet it. Its fit is imported only when needed, since that loads PyTorch."""

from typing import TYPE_CHECKING, Any

from torchbnp.modelling.model import Model
from torchbnp.models.curves.settings import CurvesSettings

if TYPE_CHECKING:
    from torchbnp.models.curves.fit import CurvesFit  # noqa: F401


class HierarchicalCurves(CurvesSettings, Model["CurvesFit"]):
    """Curves of a `response` against a `position`, measured on each `subject` at several `time`s and on each `side`.

    formula: of the subjects' own covariates, on which all their parameters depend.
    errors: a Gaussian process over time and side, or independent with the subject's own or a common variance.
    along_curve: whether that process is also correlated between positions.
    basis: the number of B-splines in the population curve.
    reference: the probability in the reference bands of a run's report.
    response, subject, position: columns.
    time, side: columns, if there are several visits or sides.
    position_scale: "linear" or "log".
    priors: the hyperpriors, as the manual lists them.
    standardise: "separate" scales each term on its own, so that priors depend on zeros and reference levels.

    >>> frame = torchbnp.example_data("hearing")  # simulated
    >>> columns = {"response": "level_db", "subject": "subject", "position": "frequency_hz", "time": "month"}
    >>> model = torchbnp.HierarchicalCurves(**columns, side="ear", position_scale="log", formula="age + sex")
    >>> fit = model.fit(frame)
    """

    def fit_type(self) -> type[Any]:
        from torchbnp.models.curves.fit import CurvesFit

        return CurvesFit

    def intake_type(self) -> type[Any]:
        from torchbnp.models.curves.intake import CurvesIntake

        return CurvesIntake
