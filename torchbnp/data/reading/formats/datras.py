"""From a DATRAS exchange file to its aged fish, each with its haul and its weight in the catch."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.data.reading.formats.exchange import stacked_tables
from torchbnp.data.reading.settings import Reading
from torchbnp.data.reading.table import Findings, Table

# Each field, with its names in other years' downloads.
OTHER_NAMES = {
    "Ship": ["Platform"], "StNo": ["StationName"], "HaulNo": ["HaulNumber"], "HaulVal": ["HaulValidity"],
    "HaulDur": ["HaulDuration"], "SpecCode": ["SpeciesCode"], "SpecCodeType": ["SpeciesCodeType"],
    "LngtCode": ["LengthCode"], "LngtClass": ["LngtClas", "LengthClass"], "SubFactor": ["SubsamplingFactor"],
    "HLNoAtLngt": ["NumberAtLength"], "NoAtALK": ["CANoAtLngt", "NumberAtLength"],
    "Age": ["AgeRings", "IndividualAge"], "Maturity": ["IndividualMaturity"],
}  # fmt: skip
HAUL_FIELDS = ("Year", "Quarter", "Country", "Ship", "Gear", "StNo", "HaulNo")
UNITS_PER_CM = {".": 10, "0": 10, "1": 1, "2": 1, "5": 1}  # by LngtCode
IMMATURE = ("1", "61", "a", "ba")
MATURE = ("2", "3", "4", "62", "63", "64", "65", "b", "bb", "c", "ca", "cb", "d", "da", "db", "e")
ABNORMAL = ("6", "66", "f")
MOST_UNMATCHED = 0.05  # of the hauls; real files have a few that another table lacks
STRATUM, LENGTH_CLASS = ["survey", "year", "quarter"], ["survey", "year", "quarter", "species", "length"]


@dataclass(frozen=True)
class _Records:
    """One of the three tables."""

    kind: str
    table: Table

    def name(self, field: str) -> str:
        found = [name for name in (field, *OTHER_NAMES.get(field, ())) if self.table.has(name)]
        if not found:
            raise InputError(f"{self.table.source}: the {self.kind} records have no column '{field}'")
        return found[0]

    def numbers(self, field: str) -> pd.Series:
        return pd.Series(self.table.numbers(self.name(field)), self.table.frame.index)

    def text(self, field: str) -> pd.Series:
        """As written, with −9 for what is missing."""
        return self.table.column(self.name(field)).str.strip().replace("", "-9").fillna("-9")

    def hauls(self) -> pd.Series:
        first, *others = (self.text(field) for field in ("Survey",) * self.table.has("Survey") + HAUL_FIELDS)
        return first.str.cat(others, sep=":").mask(self.text("HaulNo") == "-9")

    def strata(self) -> pd.DataFrame:
        survey = self.text("Survey") if self.table.has("Survey") else ""
        return pd.DataFrame({"survey": survey, "year": self.numbers("Year"), "quarter": self.numbers("Quarter")})

    def lengths(self) -> pd.Series:
        """The lower end of each class, in cm."""
        lengths, units = self.numbers("LngtClass"), self.text("LngtCode").map(UNITS_PER_CM).astype(float)
        problem = f"is not one of the length codes {', '.join(UNITS_PER_CM)}, so the length has no unit"
        self.table.require(self.name("LngtCode"), (units.notna() | lengths.isna()).to_numpy(), problem)
        return lengths / units

    def length_classes(self) -> pd.DataFrame:
        """Of 1 cm, in each survey, year and quarter."""
        species = self.text("SpecCode")
        if self.table.has("Valid_Aphia"):
            species = self.text("Valid_Aphia").mask(self.text("Valid_Aphia") == "-9", species)
        return self.strata().assign(species=species, length=np.floor(self.lengths()))


def aged_fish(text: str, source: str, findings: Findings) -> tuple[pd.DataFrame, pd.Series]:
    """A row for each CA record, and whether its haul is invalid. Those that are have no stage and no weight."""
    reading, frames = Reading(missing=[-9]), stacked_tables(text, source)
    fish, hauls, catch = (
        _Records(kind, Table(frame, source, row_word="line", reading=reading, findings=findings))
        for kind, frame in frames.items()
    )
    by_haul = _by_haul(hauls)
    haul = fish.hauls()
    _require_whole(by_haul, haul, catch.hauls(), fish.table)
    is_invalid = haul.isin(by_haul.index[~by_haul["is_valid"]])

    stage = fish.text("Maturity").str.casefold().str.removesuffix(".0")
    mature = stage.map(dict.fromkeys(IMMATURE, 0.0) | dict.fromkeys(MATURE, 1.0)).astype(float).mask(is_invalid)
    is_national = ~stage.isin([*IMMATURE, *MATURE, *ABNORMAL, "-9"]) & ~is_invalid
    made = pd.DataFrame(
        {"Haul": haul, "LengthCm": fish.lengths(), "Age": fish.numbers("Age"), "Count": fish.numbers("NoAtALK")}
    )
    raising = _raising(fish.length_classes(), made, mature.notna(), is_national, _catch_rates(catch, by_haul))
    own = pd.DataFrame({name: _typed(fish.table, name) for name in fish.table.frame})
    return own.assign(**made, Mature=mature, Raising=raising), is_invalid


def stage_warnings(table: Table) -> list[str]:
    """Of any rows of `aged_fish`: the stages that `Mature` cannot place."""
    name = _Records("CA", table).name("Maturity")
    stages = table.cells(name).dropna().astype(str).str.removesuffix(".0")
    national = stages[~stages.str.casefold().isin([*IMMATURE, *MATURE, *ABNORMAL])]
    if national.empty:
        return []
    return [
        f"{len(national):,} record(s) have a stage from a national scale ({', '.join(sorted(set(national))[:8])}), so "
        f"their Mature is missing. To use them, make '{name}' the response and give its 'levels'."
    ]


def is_exchange_table(table: Table) -> bool:
    """Whether these are rows of `aged_fish`, from the file or from a DataFrame."""
    has_kind = table.has("RecordType") or table.has("RecordHeader")
    return has_kind and all(map(table.has, ("Raising", "Mature", "LengthCm")))


def require_one_species(table: Table) -> None:
    """A species may have one code in each system, since DATRAS moved from ITIS to WoRMS."""
    records = _Records("CA", table)
    name = "Valid_Aphia" if table.has("Valid_Aphia") else records.name("SpecCode")
    species = table.cells(name).astype("string").str.removesuffix(".0")
    by_system = name != "Valid_Aphia" and table.has("SpecCodeType")
    systems = table.cells("SpecCodeType").fillna("").to_numpy() if by_system else np.zeros(len(species))
    if species.groupby(systems).nunique().max() > 1:
        counts = species.value_counts()
        listed = ", ".join(f"{code} ({count:,} rows)" for code, count in counts.head(8).items())
        raise InputError(
            f"{table.source} holds {len(counts)} species: {listed}{', …' * (len(counts) > 8)}. Choose one with "
            f"data.where, as in {{{name}: {counts.index[0]}}}, or fit each with by: {name}"
        )


def _by_haul(hauls: _Records) -> pd.DataFrame:
    """Whether each haul counts, and what turns its numbers into numbers per hour."""
    is_valid, is_hourly = hauls.text("HaulVal").str.upper() == "V", hauls.text("DataType").str.upper() == "C"
    minutes = hauls.numbers("HaulDur")
    problem = "is no duration in minutes, so this valid haul has no catch per hour"
    hauls.table.require(hauls.name("HaulDur"), (~is_valid | is_hourly | (minutes > 0)).to_numpy(bool), problem)
    table = hauls.strata().assign(is_valid=is_valid.astype(bool), per_hour=(60 / minutes).mask(is_hourly, 1.0))
    names = hauls.hauls()
    return table.set_axis(names)[(names.notna() & ~names.duplicated()).to_numpy(bool)]


def _require_whole(by_haul: pd.DataFrame, aged: pd.Series, caught: pd.Series, table: Table) -> None:
    """A file that is cut between two lines shows it only by the hauls that its last table lacks."""
    listed, measured = set(by_haul.index), set(caught.dropna())
    sampled = set(aged.dropna()) & set(by_haul.index[by_haul["is_valid"]])
    checks = (
        (measured - listed, measured, "have a catch (HL) but no HH record"),
        (sampled - measured, sampled, "have aged fish (CA) but no catch (HL)"),
    )
    for lacking, among, what in checks:
        found = f"{len(lacking):,} of {len(among):,} hauls {what}, such as {min(lacking, default='')}"
        if len(lacking) > MOST_UNMATCHED * len(among):
            raise InputError(f"{table.source} seems to be cut short: {found}. Download it again")
        if lacking:
            table.findings.warn(f"{found}. The weights leave out their catch; see that the file is not cut short.")


def _catch_rates(catch: _Records, by_haul: pd.DataFrame) -> pd.Series:
    """The mean catch per hour of the valid hauls, in each length class."""
    valid = by_haul[by_haul["is_valid"]]
    per_hour = catch.hauls().map(valid["per_hour"] / valid.groupby(STRATUM)["per_hour"].transform("size"))
    numbers = catch.numbers("HLNoAtLngt") * catch.numbers("SubFactor").fillna(1)
    return catch.length_classes().assign(rate=numbers * per_hour.astype(float)).groupby(LENGTH_CLASS)["rate"].sum()


def _raising(
    classes: pd.DataFrame, made: pd.DataFrame, is_staged: pd.Series, is_national: pd.Series, rates: pd.Series
) -> pd.Series:
    """A class's catch over its fish with an age and a stage. Other fish stand for none of it.

    Fish on a national scale get their class's weight too, in case the user places their stages.
    """
    counted = made["Count"].where(made["Age"].notna(), 0)
    sizes = classes.assign(staged=counted * is_staged.astype(float), national=counted * is_national.astype(float))
    totals = sizes.groupby(LENGTH_CLASS)[["staged", "national"]].transform("sum")
    sampled = totals["staged"].where(totals["staged"] > 0, totals["national"])
    rate = classes.join(rates, LENGTH_CLASS)["rate"]
    return (rate / sampled).where((counted > 0) & (is_staged | is_national).astype(bool), 0.0).fillna(0.0)


def _typed(table: Table, name: str) -> pd.Series:
    """Numbers where all the cells are, with −9 as missing. Codes such as LngtCode's "." stay text."""
    text = table.frame[name].str.strip()
    text = text.mask(text.str.fullmatch(r"(-9([.,]0*)?)?").fillna(True))
    numbers = pd.to_numeric(text.astype(object), errors="coerce")
    if numbers.isna().sum() > text.isna().sum():
        return text
    return numbers.astype("int64") if numbers.notna().all() and (numbers % 1 == 0).all() else numbers.astype(float)


def without_invalid(table: Table, is_invalid: pd.Series) -> Table:
    """As an analysis reads the file."""
    rows = is_invalid.to_numpy(bool)
    table.drop(rows, "a haul that is not valid (its HaulVal is not V)", warn=False)
    return table.select(~rows)
