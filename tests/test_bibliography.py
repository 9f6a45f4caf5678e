"""Every work that the manual or the source cites by its authors and year is in the bibliography."""

import re
from pathlib import Path

from torchbnp.reporting.sources import SOURCES

ROOT = Path(__file__).parents[1]
NAME = r"[A-Z][a-zöü]+(?:-?[A-Z][a-z]+)?"
CITATION = re.compile(rf"({NAME})(?:(?:, {NAME})* and {NAME}| et al\.)?(?:'s)? \(?((?:19|20)\d\d)\)")


def cited_in(text):
    return set(CITATION.findall(" ".join(text.split())))


def test_citations_are_found_in_each_form():
    text = "As in Ren, Du, Carin and Dunson (2011), Bao's (2016) model (Teh et al. 2006) of 1999 and (2000)."
    assert cited_in(text) == {("Ren", "2011"), ("Bao", "2016"), ("Teh", "2006")}


def test_every_cited_work_is_listed():
    files = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("torchbnp/**/*.py")]
    cited = set().union(*(cited_in(file.read_text()) for file in files))
    listed = {(words.split()[0], words.split()[-1]) for words in SOURCES}
    assert len(cited) > 25
    assert cited - listed == set()
