"""The report as its reader gets it."""

import pytest

from tests import browser
from tests.runs import ROOT, run
from torchbnp.__main__ import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "run"
    lengths = [f"--set=sampler.{each}" for each in ("chains=2", "warmup=5", "draws=20", "thin=1")]
    run(ROOT / "experiments" / "lakes.yaml", "--out", path, *lengths)
    return path


def test_it_is_drawn_again_without_sampling(folder):
    page, tables = (folder / "report.html").read_text(), {each: each.read_bytes() for each in folder.glob("tables/*")}
    (folder / "report.html").unlink()
    assert main(["report", str(folder)]) == 0
    assert (folder / "report.html").read_text() == page
    assert main(["report", str(folder), "--figures", "svg"]) == 0
    names = {kind: {each.stem for each in folder.glob(f"figures/*.{kind}")} for kind in ("png", "pdf", "svg")}
    assert names["png"] and names["png"] == names["pdf"] == names["svg"]
    assert all(each.read_bytes() == content for each, content in tables.items())


def test_a_folder_without_a_run_is_refused(tmp_path, capsys):
    assert main(["report", str(tmp_path)]) != 0
    assert "not the folder of a finished run" in capsys.readouterr().err


@pytest.mark.skipif(not browser.FOLDER, reason="needs TORCHBNP_TEST_BROWSER")
def test_it_fits_a_phone_and_a_desk_in_a_real_browser(folder):
    with browser.firefox() as firefox:
        for width in (360, 1200):
            found = browser.measured(firefox, folder / "report.html", width)
            assert (found["overflow"], found["broken_links"]) == (0, [])
            assert found["images"] and all(found["images"])
            assert "not converged" in found["text"].lower() and "simulated" in found["text"].lower()
