"""The manual's R examples run through reticulate, and agree with R's own fits."""

import os
import re
import subprocess
import sys

import pytest

from tests.runs import ROOT

CHECKS = """
right <- glm(breaks ~ wool + tension, poisson, warpbreaks)
stopifnot(
  is.data.frame(ratios), max(abs(log(ratios$median) - coef(right)[-1])) < 0.01,
  max(abs(predictions$mean / fitted(right)[1:6] - 1)) < 0.01,
  abs(contrasts$mean - diff(predict(right, data.frame(wool = "A", tension = c("L", "H")), "response"))) < 0.3,
  abs(median(log(high_against_medium)) - diff(coef(right)[3:4])) < 0.01,
  dim(longer$fixed_effects(draws = TRUE)$values)[2] == dim(draws)[2] + 200,
  mean((clusters == 1) == (faithful$eruptions > 3)) > 0.95
)
"""


@pytest.mark.slow
@pytest.mark.skipif("TORCHBNP_TEST_RSCRIPT" not in os.environ, reason="needs an Rscript that has reticulate")
def test_the_r_page(tmp_path):
    blocks = re.findall(r"```r\n(.*?)```", (ROOT / "docs" / "from-r.md").read_text(), re.S)
    (tmp_path / "page.R").write_text("".join(blocks) + CHECKS)
    command, environment = [os.environ["TORCHBNP_TEST_RSCRIPT"], "page.R"], {"RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Converged" in done.stdout
