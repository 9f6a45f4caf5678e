"""Other people's data sets: bundled, or downloaded on first use and checked against their SHA-256."""

import importlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.data.reading.reader import read_table
from torchbnp.data.reading.settings import Reading
from torchbnp.data.reading.table import Table

CACHE_VARIABLE = "TORCHBNP_DATA"


def cache_folder(name: str = "") -> Path:
    """Where downloads are kept, or the one of this name."""
    import pooch

    at_home = Path(os.path.expanduser("~/.cache/torchbnp"))  # noqa: PTH111 (Path's raises for a user with no home)
    usual = at_home if (at_home / name).exists() else pooch.os_cache("torchbnp")  # a read-only home moves that
    return Path(os.environ.get(CACHE_VARIABLE) or usual).expanduser()


@dataclass(frozen=True)
class RemoteFile:
    url: str
    sha256: str

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    def fetch(self) -> Path:
        """The file's path in the cache. One that is already there needs no network and is never replaced."""
        import pooch

        folder = cache_folder(self.name)
        path = folder / self.name
        if not path.exists():
            try:
                pooch.retrieve(self.url, self.sha256, fname=self.name, path=folder)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"could not download {self.name} ({type(error).__name__}). Get it from\n  {self.url}\nand save it "
                    f"as\n  {path}\nor set {CACHE_VARIABLE} to a folder that holds it."
                ) from None
        if pooch.file_hash(str(path)) != self.sha256:
            raise InputError(f"{path} is not the expected file (its SHA-256 differs); replace it from\n  {self.url}")
        return path

    def r_table(self, name: str) -> pd.DataFrame:
        return read_table(self.fetch(), [], Reading(table=name)).frame


_GITHUB = "https://raw.githubusercontent.com"
_STOCKS = (
    f"{_GITHUB}/emilysellinger/revamped-sr-analysis/e8ae057fb57f9e7556ce778ee517b9ea28eec6a2/data/original_analysis"
)

OCEAN_PERCH = RemoteFile(
    f"{_GITHUB}/pbs-software/pbs-data/d2c0b9fbcacc43559ac302096061c6eb9207e66d/PBSdata/data/pop.age.rda",
    "3bc5e5622c437e03f408593096437f54c16bd63e316ca298553dc2031c370edc",
)
HAKE = RemoteFile(
    f"{_GITHUB}/pacific-hake/hake-assessment/110f8de0db864cf28ccf24b72a2b7c851ef39435/data-tables/maturity-samples.csv",
    "8c01cd7f78ad99d9392261531697d83016e007f4a213886e3f1a9541d63038a8",
)
SPAWNERS = RemoteFile(
    f"{_STOCKS}/ssb_dat_correct.csv", "f17905bdd595d0e3979b65b562f92bd50d407dc51e59a718cf9ab1dbd678d8be"
)
RECRUITS = RemoteFile(
    f"{_STOCKS}/rec_dat_correct.csv", "83e5a24cc572da03e77a3b94fbfbfb21b448d0beded6335f8cc5b4775fd0c5ff"
)
PDO = RemoteFile(
    f"{_GITHUB}/cran/rpdo/5bfb87442ca9dbdde6c87ee7e0652c418d8e0cba/data/pdo.rda",
    "32f9b374f19c9a1ee638862b85ed23b1771b078810c7ee8e19e8922c4c53e88f",
)
CHOLESTEROL = RemoteFile(
    f"{_GITHUB}/cran/qrLMM/925ba5b849280322dcf719bb4c758bdb6ed55dcb/data/Cholesterol.txt",
    "50f0017bfae68a84c02967385345af4219c8b30817bba410ebd1a451372206e3",
)
SCHOOLGIRLS = RemoteFile(
    f"{_GITHUB}/cran/DPpackage/33af05b258c49ae4826655dd196d0ecbf5a008b1/data/schoolgirls.rda",
    "a13c1ac9f21239a41d55245afc31ac29778c6a36aef411ff9dcaa383e3341928",
)


def ocean_perch() -> Table:
    """Female Pacific ocean perch, 1993 to 2007, with age, length (mm), a maturity code from 1 to 7, and haul."""
    fish = OCEAN_PERCH.r_table("pop.age")
    fish = fish[(fish["sex"] == 2) & fish["mat"].between(1, 7) & fish["year"].between(1993, 2007)]
    frame = pd.DataFrame({"year": fish["year"], "age": fish["age"], "length": fish["len"], "maturity": fish["mat"]})
    source = "Pacific ocean perch (Fisheries and Oceans Canada, via PBSdata; GPL ≥ 2)"
    return Table(frame.assign(haul=fish["SID"]).dropna().astype("int64").reset_index(drop=True), source)


def hake() -> Table:
    """Female Pacific hake of 2009 to 2016, with age, length (cm) and functional maturity (0 or 1) by histology.

    The source numbers no hauls, so a `haul` is the fish of one platform, day and degree of latitude.
    """
    fish = pd.read_csv(HAKE.fetch()).dropna(subset=["age", "length_cm", "functional_maturity"])
    haul = fish.groupby(["yr", "sampling_platform", "haul_date", "rounded_latitude"], dropna=False).ngroup() + 1
    frame = pd.DataFrame({"year": fish["yr"], "age": fish["age"].astype(int), "length": fish["length_cm"]})
    frame = frame.assign(maturity=fish["functional_maturity"], haul=haul).reset_index(drop=True)
    return Table(frame, "Pacific hake (Northwest Fisheries Science Center, NOAA, via the hake assessment; MIT)")


def galaxy() -> Table:
    """The velocities of 82 galaxies in units of 10,000 km/s, as in R's MASS, which has 26690 for 26960."""
    frame = _bundled("galaxy") / 10_000
    return Table(frame, "galaxy velocities in 10,000 km/s (Postman, Huchra and Geller 1986; Roeder 1990)")


def drinking() -> Table:
    """Counts of 1,964 people by age, sex and history of abuse, and by how often and how much beer they drink."""
    return Table(_bundled("drinking"), "drinking survey (McMillan, Hanson, Bedrick and Lapham 2005; Bao 2016)")


def sardine() -> Table:
    """The Pacific stock of Japanese sardine, 1976 to 2019, with the mean PDO index of the November to March before."""
    stock, recruits = (
        pd.read_csv(file.fetch()).set_index("year")["PILCHPJPN"].dropna() for file in (SPAWNERS, RECRUITS)
    )
    months = PDO.r_table("pdo").astype(float).query("Month >= 11 or Month <= 3")
    winters = months.groupby(months["Year"] + (months["Month"] >= 11))["PDO"]
    frame = pd.DataFrame({"log_stock": np.log(stock), "log_success": np.log(recruits / stock)})
    frame["pdo"] = winters.mean()[winters.count() == 5]
    source = "Japanese sardine (Fisheries Agency of Japan, via RAM Legacy) and the PDO (Mantua and Hare, JISAO)"
    return Table(frame.reset_index(), source)


def cholesterol() -> Table:
    """200 people's cholesterol in 100 mg/dl, every other year. `time` is (year − 5) / 10, and `age` is at entry."""
    rows = pd.read_csv(CHOLESTEROL.fetch(), sep=r"\s+")
    frame = rows.assign(subject=rows["newid"], cholesterol=rows["cholst"] / 100, time=(rows["year"] - 5) / 10)
    source = "Framingham cholesterol (Zhang and Davidian 2001, via qrLMM; GPL ≥ 2)"
    return Table(frame[["subject", "cholesterol", "age", "sex", "time"]], source)


def schoolgirls() -> Table:
    """The heights in cm of 20 girls at ages 6 to 10, with their mothers' height group."""
    rows = SCHOOLGIRLS.r_table("schoolgirls").astype(float).rename(columns=str).reset_index(drop=True)
    group = pd.Categorical.from_codes(rows["group"].astype(int) - 1, ["short", "medium", "tall"])
    return Table(
        rows.assign(child=rows["child"].astype(int), group=group), "schoolgirls (Goldstein 1979, via DPpackage)"
    )


def nile() -> Table:
    return Table(_bundled("nile"), "annual flow of the Nile at Aswan in 10⁸ m³ (Cobb 1978)")


def penguins() -> Table:
    """344 penguins of three species on three islands, with their bills, flippers and mass."""
    return Table(
        _bundled("penguins"), "Palmer penguins (Gorman, Williams and Fraser 2014; Horst, Hill and Gorman; CC0)"
    )


def voters() -> Table:
    """944 voters of 1996: age, days a week of television news, party, vote, and place from left (1) to right (7)."""
    rows = _from_statsmodels("anes96").astype(int)
    frame = pd.DataFrame({"age": rows["age"], "news_days": rows["TVnews"], "left_right": rows["selfLR"]})
    frame["party"] = pd.cut(rows["PID"], [-1, 1, 4, 6], labels=["Democrat", "Independent", "Republican"]).astype(str)
    frame["vote"] = np.where(rows["vote"], "Dole", "Clinton")
    return Table(frame, "American National Election Studies 1996 (public domain, via statsmodels)")


def placements() -> Table:
    """Where each of those voters placed themselves, Clinton and Dole, from left (1) to right (7)."""
    table, rows = voters(), _from_statsmodels("anes96").astype(int)
    wide = table.frame[["party"]].assign(
        voter=rows.index + 1, own=rows["selfLR"], Clinton=rows["ClinLR"], Dole=rows["DoleLR"]
    )
    frame = wide.melt(["voter", "party"], var_name="placed", value_name="left_right")
    return Table(frame.sort_values("voter", kind="stable", ignore_index=True), table.source)


def engel() -> Table:
    """The income and food expenditure of 235 Belgian households, in francs a year."""
    frame = _from_statsmodels("engel").rename(columns={"foodexp": "food"})
    return Table(frame, "household budgets (Engel 1857; Koenker and Bassett 1982; public domain, via statsmodels)")


def grunfeld() -> Table:
    """The logs of 11 firms' investment, value and capital from 1935 to 1954, with each five years as a `period`."""
    rows = _from_statsmodels("grunfeld").astype({"year": int})
    frame = (
        rows[["firm", "year"]]
        .assign(period=rows["year"] // 5 * 5)
        .join(np.log(rows[["invest", "value", "capital"]]).add_prefix("log_"))
    )
    return Table(frame, "investment by firms (Grunfeld 1958; public domain, via statsmodels)")


def _from_statsmodels(name: str) -> pd.DataFrame:
    return importlib.import_module(f"statsmodels.datasets.{name}").load_pandas().data


def _bundled(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).parent / "bundled" / f"{name}.csv")


DATASETS: dict[str, Callable[[], Table]] = {
    each.__name__: each
    for each in (
        galaxy,
        ocean_perch,
        hake,
        sardine,
        drinking,
        cholesterol,
        schoolgirls,
        nile,
        penguins,
        voters,
        placements,
        engel,
        grunfeld,
    )
}
