"""Where curves were measured: the scales of position and time, and what the design can identify."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy  # its slow submodules load on first use

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.panel import Panel
from torchbnp.distributions.settings import BetaPrior, ScalarPrior
from torchbnp.models.curves.settings import CurvesSettings

GRID = 31
MOST_POINTS = 1500  # in one correlation matrix


@dataclass(frozen=True)
class Layout:
    model: CurvesSettings
    positions: Floats  # the distinct ones, in order
    units: dict[str, float]  # the median gap, for each of time, side and position that the errors are correlated over
    follow_ups: Floats  # each subject's time from its first visit to its last
    has_repeats: bool  # whether any point was measured twice

    @classmethod
    def of(cls, model: CurvesSettings, data: Panel) -> "Layout":
        frame, units = data.frame, {}
        positions = np.unique(frame[model.position])
        if len(positions) < 3:
            raise InputError(f"column '{model.position}' has {len(positions)} distinct value(s), and a curve needs 3")
        gaps = _times(model, frame).groupby(data.subject).apply(lambda times: np.diff(np.unique(times)))
        follow_ups = gaps.map(np.sum).to_numpy(float)
        if follow_ups.any():
            units["time"] = float(np.median(np.concatenate(gaps.tolist())))
        if model.side and frame[model.side].groupby(data.subject).nunique().max() > 1:
            units["side"] = 1.0
        if model.along_curve:
            units["position"] = float(np.median(np.diff(_scaled(model, positions))))
        has_repeats = bool(frame.duplicated(model._roles()[1:]).any())
        return cls(model, positions, units if model.errors == "process" else {}, follow_ups, has_repeats)

    @property
    def nugget(self) -> ScalarPrior | float:
        """It shows in repeats, and in how correlation falls with distance. One correlation of sides cannot show it.

        It is then held rather than dropped, since two sides with equal values would have an unbounded likelihood.
        """
        given = self.model.priors.nugget
        if self.model.errors != "process":
            return 0.0
        if not isinstance(given, ScalarPrior) or self.has_repeats or {"time", "position"} & set(self.units):
            return given
        if isinstance(given, BetaPrior):
            return given.a / (given.a + given.b)
        from torchbnp.distributions.scalar_priors import distribution_of

        return float(distribution_of(given).mean)

    @property
    def half_range(self) -> float:
        return float(np.ptp(_scaled(self.model, self.positions))) / 2

    def grid(self) -> Floats:
        ends = self.positions[0], self.positions[-1]
        return np.geomspace(*ends, GRID) if self.model.position_scale == "log" else np.linspace(*ends, GRID)

    def standard(self, positions: Floats) -> Floats:
        """From −1 to 1 over the data."""
        return (_scaled(self.model, positions) - _scaled(self.model, self.positions[:1])) / self.half_range - 1

    def columns(self, positions: Floats) -> Floats:
        """The cubic B-splines but the first and last, and then 1 and the position: (position, basis)."""
        standard, spans = self.standard(positions).clip(-1, 1), self.model.basis - 3
        splines = scipy.interpolate.BSpline.design_matrix(
            standard, 2 * np.arange(-3, spans + 4) / spans - 1, 3
        ).toarray()
        return np.column_stack([splines[:, 1:-1], np.ones_like(standard), standard])

    def correlated(self, data: Panel) -> tuple[np.ndarray, Floats, list[float]]:
        """The arguments of `Blocks.of` that follow the subjects."""
        model, frame = self.model, data.frame
        raw = {
            "time": _times(model, frame),
            "side": frame[model.side].cat.codes if model.side else 0,
            "position": _scaled(model, frame[model.position].to_numpy()),
        }
        scaled = [raw[name] / unit for name, unit in self.units.items()]
        coordinates = np.array(scaled).reshape(len(scaled), len(frame)).T
        copy = np.searchsorted(self.positions, frame[model.position]) * (not model.along_curve)
        copy = copy if model.errors == "process" else np.arange(len(frame))
        sizes = pd.Series(copy).groupby([data.subject, copy]).size()
        if sizes.max() > MOST_POINTS:
            raise InputError(
                f"subject '{data.subjects[sizes.idxmax()[0]]}' has {sizes.max():,} correlated measurements, and the "
                f"limit is {MOST_POINTS:,}; use fewer of its visits{', or turn off along_curve' * model.along_curve}"
            )
        return copy, coordinates, [1 if name == "side" else np.inf for name in self.units]

    def warnings(self) -> list[str]:
        model, messages = self.model, []
        if not self.follow_ups.any():
            messages.append(
                "No subject has two visits, so the design cannot identify the correlation over time. It is left out of "
                "the model, and there are no test-retest bands."
            )
        if model.errors == "process" and model.side and "side" not in self.units:
            messages.append(
                f"No subject has two values of '{model.side}', so the design cannot identify the correlation of sides. "
                "It is left out of the model."
            )
        if model.errors == "process" and self.nugget != model.priors.nugget:
            messages.append(f"The design cannot identify the nugget, so it is held at its prior mean, {self.nugget:g}.")
        return messages


def _scaled(model: CurvesSettings, positions: Floats) -> Floats:
    return np.log(positions) if model.position_scale == "log" else positions


def _times(model: CurvesSettings, frame: pd.DataFrame) -> pd.Series:
    return frame[model.time] if model.time else pd.Series(0.0, frame.index)
