"""The files that a stock assessment reads."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.base.files import write_text
from torchbnp.data.structures.survey import Survey
from torchbnp.fisheries.monotone import never_falling
from torchbnp.fisheries.settings import Exports
from torchbnp.posterior.bands import ESS_LIMIT, RHAT_LIMIT, Convergence

FILES = ("mo.dat", "ss3_age_maturity.txt", "maturity_long.csv")
NOTES = "README.txt"
NOTABLE_SHARE = 0.05  # at the youngest age, above which a 0 at the age before deserves a word


class NotConverged(InputError):
    pass


@dataclass(frozen=True)
class Exported:
    shares: pd.DataFrame  # a row for every year, and a column for every age from 0 to the plus group
    first_age: int
    last_surveyed: int  # the year; any later are forecasts
    title: str
    notes: list[str]

    @classmethod
    def of(cls, ogive: pd.DataFrame, survey: Survey, age: str, settings: Exports, title: str) -> "Exported":
        """Raises an InputError if the ogive cannot stand in an assessment."""
        _require_converged(ogive)
        years = _years_of(survey)
        shares = ogive.pivot(index="time", columns="age", values="mean").reindex(survey.times).set_axis(years)
        youngest, oldest = int(shares.columns[0]), int(shares.columns[-1])
        plus_group = oldest if settings.plus_group is None else settings.plus_group
        first_age = min(youngest, plus_group) if settings.first_age is None else settings.first_age
        if first_age > plus_group:
            raise InputError(f"first_age is {first_age}, and the oldest fish is {oldest}; set plus_group too")

        notes = []
        if settings.monotone is not False:
            rising = never_falling(shares.to_numpy(), ogive.groupby("age")["count"].sum().to_numpy())
            if (change := np.abs(rising - shares.to_numpy()).max()) >= 0.0005:
                notes.append(
                    f"Where the ogive falls with age it was levelled, which moved a share by {change:.3f} at most."
                )
            shares[:] = rising
        if youngest > 0:
            is_notable = (share := shares[youngest].mean()) > NOTABLE_SHARE
            doubt = f" Check that, since {share:.2f} are mature at age {youngest}." * bool(is_notable)
            notes.append(f"No fish was younger than {youngest}, so younger ages are written as 0.{doubt}")
        if plus_group > oldest:
            notes.append(f"No fish was older than {oldest}, so older ages repeat its share.")
        if len(years) < years[-1] - years[0] + 1:
            notes.append("Years between the survey's periods lie on straight lines between them.")
        if not survey.time:
            notes.append("The analysis has no time column, so its one year is numbered 1.")

        every_age = shares.reindex(columns=range(max(oldest, plus_group) + 1)).interpolate(axis=1).fillna(0.0)
        by_year = _with_plus_group(every_age, plus_group, survey, age).reindex(range(years[0], years[-1] + 1))
        return cls(by_year.interpolate(), first_age, int(years[survey.period.max()]), title, notes)

    def write(self, folder: Path) -> list[Path]:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in zip(FILES, (self._lowestoft(), self._stock_synthesis(), self._long()), strict=True):
            write_text(folder / name, text)
        write_text(folder / NOTES, self._notes())
        return [folder / name for name in FILES]

    @property
    def _from_first_age(self) -> pd.DataFrame:
        return self.shares.loc[:, self.first_age :]

    def _lowestoft(self) -> str:
        shares = self._from_first_age
        ranges = [f"{labels[0]} {labels[-1]}" for labels in (shares.index, shares.columns)]
        # Fortran readers take one line of plain characters.
        title = " ".join(self.title.encode("ascii", "replace").decode().split())
        return "\n".join([title, "1 6", *ranges, "1", *map(_line, shares.to_numpy())]) + "\n"

    def _stock_synthesis(self) -> str:
        return _line(self.shares.loc[: self.last_surveyed].mean().to_numpy()) + "\n"

    def _long(self) -> str:
        long = self._from_first_age.rename_axis(index="year", columns="age").stack().rename("p_mature").reset_index()
        return str(long[["age", "year", "p_mature"]].to_csv(index=False, float_format="%.4f", lineterminator="\n"))

    def _notes(self) -> str:
        years, last_age = self.shares.index, self.shares.columns[-1]
        spans = f"ages {self.first_age} to {last_age}+ in {years[0]} to {years[-1]}"
        lines = [
            self.title,
            f"mo.dat (Lowestoft format) and maturity_long.csv: the posterior mean share mature at {spans}.",
            f"ss3_age_maturity.txt: ages 0 to {last_age}+, as a mean over {years[0]} to {self.last_surveyed}.",
            *[f"Years after {self.last_surveyed} are forecasts."] * int(years[-1] > self.last_surveyed),
        ]
        return "\n".join([*lines, *self.notes]) + "\n"


def remove_exports(folder: Path) -> None:
    """Those of earlier draws must not pass for the present ones'."""
    for name in (*FILES, NOTES):
        (folder / name).unlink(missing_ok=True)


def _require_converged(ogive: pd.DataFrame) -> None:
    found = Convergence.of({"ogive": ogive})
    if np.isnan(found.max_rhat):
        raise NotConverged("the ogive has too few draws to show that it has converged")
    if not found.converged:
        raise NotConverged(
            f"the ogive has not converged: its largest R-hat is {found.max_rhat:.3f} (limit {RHAT_LIMIT}), and its "
            f"smallest effective sample size {min(found.min_ess, found.min_ess_tail):.0f} (limit {ESS_LIMIT})"
        )


def _years_of(survey: Survey) -> np.ndarray:
    if survey.times.dtype.kind not in "iuf" or (survey.times % 1).any():
        raise InputError(
            f"an assessment's files have a line for each year, and the periods of '{survey.time}' are not years"
        )
    return survey.times.astype(int)


def _with_plus_group(shares: pd.DataFrame, plus_group: int, survey: Survey, age: str) -> pd.DataFrame:
    """Its ages count as they do in the catch of all years."""
    older, ages = shares.loc[:, plus_group:], survey.recorded[:, survey.index_of(age)]
    numbers = np.array([survey.weights[ages == each].sum() for each in older.columns])
    pooled = shares.loc[:, :plus_group].copy()
    if numbers.any():
        # The bounds keep rounding from taking a mean beyond the shares that it is of.
        pooled[plus_group] = (older @ numbers / numbers.sum()).clip(older.min(axis=1), older.max(axis=1))
    return pooled


def _line(shares: np.ndarray) -> str:
    return " ".join(f"{share:.4f}" for share in shares)
