"""Other people's data sets: bundled, or downloaded on first use and checked against their SHA-256."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from torchbnp.data.table import Table
from torchbnp.errors import InputError

CACHE_VARIABLE = "TORCHBNP_DATA"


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

        folder = Path(os.environ.get(CACHE_VARIABLE) or pooch.os_cache("torchbnp")).expanduser()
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


OCEAN_PERCH = RemoteFile(
    "https://raw.githubusercontent.com/pbs-software/pbs-data/d2c0b9fbcacc43559ac302096061c6eb9207e66d"
    "/PBSdata/data/pop.age.rda",
    "3bc5e5622c437e03f408593096437f54c16bd63e316ca298553dc2031c370edc",
)


def ocean_perch() -> Table:
    """Female Pacific ocean perch, 1993 to 2007, with age, length (mm) and a maturity code from 1 to 7."""
    import rdata

    path = OCEAN_PERCH.fetch()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor for R class")  # the date column, which is not used
        fish = rdata.read_rda(path)["pop.age"]
    fish = fish[(fish["sex"] == 2) & fish["mat"].between(1, 7) & fish["year"].between(1993, 2007)]
    frame = pd.DataFrame({"year": fish["year"], "age": fish["age"], "length": fish["len"], "maturity": fish["mat"]})
    source = "Pacific ocean perch (Fisheries and Oceans Canada, via PBSdata; GPL ≥ 2)"
    return Table(frame.dropna().astype("int64").reset_index(drop=True), source)


def galaxy() -> Table:
    """The velocities of 82 galaxies in units of 10,000 km/s, as in R's MASS, which has 26690 for 26960."""
    frame = pd.read_csv(Path(__file__).parent / "bundled" / "galaxy.csv") / 10_000
    return Table(frame, "galaxy velocities in 10,000 km/s (Postman, Huchra and Geller 1986; Roeder 1990)")


DATASETS: dict[str, Callable[[], Table]] = {"galaxy": galaxy, "ocean_perch": ocean_perch}
