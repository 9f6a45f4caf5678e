"""Plant an error in each term of each move's ratio in turn, and check that the move's tests then fail.

python -m tests.mutations [WORD ...] tries those whose file or text has one of the words. No file is changed.
Fused bodies are compared with their references draw for draw, so only the references are listed.
"""

import multiprocessing
import os
import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path

import pytest
import torch  # noqa: F401  imported once, for all the child processes

ROOT = Path(__file__).parents[1]
CAUGHT = 10  # an exit code that neither pytest nor a crash gives


def of_model(name, selection):
    return f"tests/models/{name}/test_joint_distribution.py", selection


# A file, the tests that should notice, and pairs of right and wrong text.
MUTATIONS = [
    ("models/curves/kernel.py", of_model("curves", "each_move and carry"), [
        ("(log_stretch - growth / 2)", "(1.2 * log_stretch - growth / 2)"),
        ("(log_stretch - growth / 2)", "(log_stretch - growth)"),
        ("state.whitening[:, 0] @ inverse", "state.whitening[:, 0] @ transform"),
        ("accepts(gain + (new.likelihoods - old.likelihoods).sum(1), rng)", "accepts(gain, rng)"),
    ]),
    ("models/curves/kernel.py", of_model("curves", "each_move and walk"), [
        ("* sharpness.rsqrt()", "* sharpness.rsqrt() / 2"),
        (" - deviations[..., size:] @ precision[:, 0, size:, :size]", ""),
        ("accepts(likelihoods - old.likelihoods, rng)", "accepts((likelihoods - old.likelihoods) / 2, rng)"),
        ("residuals), gain, rng)", "residuals), gain / 2, rng)"),
    ]),
    ("models/trend/kernel.py", of_model("trend", "each_move and rescale"), [
        ("between) - log_factor", "between)"),
        ("log_hyperprior(*wider) - log_hyperprior(within, between) -", "-"),
        ("/ wider[1].exp()) / 2", "/ wider[1].exp()) * 0"),
    ]),
    ("models/trend/kernel.py", of_model("trend", "ratio"), [
        ("gain = (slope * (means - slope / 2))", "gain = (slope * (0 * means))"),
        ("(moved * (means + moved / 2))", "(moved * means)"),
        ("gain = self.increments.log_hyperprior(within + rougher", "gain = rougher / 2 + self.increments.log_hyperprior(within + rougher"),  # noqa: E501
        ("first + self._log_start(trend, stationary.mean)[:, 0]", "first"),
        ("+= first + self._log_start", "+= self._log_start"),
    ]),
    ("models/trend/kernel.py", of_model("trend", "each_move and (gaps or redraw or lift)"), [
        ("pad(gain, (0, 1)) + pad(gain, (1, 0))", "pad(gain, (1, 0))"),
        ("new.terms - path.terms + prior_gain", "(new.terms - path.terms) / 2 + prior_gain"),
        ("rng, after - before)", "rng, (after - before) / 2)"),
    ]),
    ("models/trend/kernel.py", of_model("trend", "renew"), [
        ("((old_square / new_square).log() + slope**2", "(slope**2"),
        ("(1 / old_square - 1 / new_square)", "0"),
        ("accepts((new.terms - path.terms).sum(1), rng)", "accepts((new.terms - path.terms).sum(1) / 2, rng)"),
    ]),
    ("zero_mean/stationary.py", of_model("trend", "test_the_stationary_update"), [
        ("- 2 * first.cosh().log()", "- first.cosh().log()"),
        ("(along + across + 2 * within)", "(along + across + within)"),
        ("(change + weights * (exposed - new))", "change"),
        ("occupied * (means**2 - new**2) / (2 * between.exp())", "occupied * (means**2 - new**2) / between.exp()"),
        ("log() < pull(new)", "log() < 0 * pull(new)"),
        ("self.log_hyperprior(new, between) - self.log_hyperprior(within, between)", "0 * within"),
        ("(occupied.sum(1, True) * change", "((occupied.sum(1, True) - 1) * change"),
        ("gain + pull(new))", "gain)"),
        ("log() < pull(means, proposed", "log() < 0 * pull(means, proposed"),
    ]),
    ("weights/conjugate.py", of_model("trend", "test_the_stationary_update"), [
        ("(uniform.gather(1, first).log() < gain)", "(uniform.gather(1, first).log() < gain / 2)"),
    ]),
    ("zero_mean/centred.py", of_model("mixed", "test_the_sweep and dirichlet and reference"), [
        ("(values.shape[2] - counts.shape[1]) * within", "(values.shape[2] - counts.shape[1] - 1) * within"),
        ("(total.log() + (totals", "(total.log() + 0.5 * (totals"),
    ]),
    ("models/mixed/kernel.py", of_model("mixed", "test_each_move"), [
        ("accepts(self._log_subjects(new) - self._log_subjects(state)", "accepts((self._log_subjects(new) - self._log_subjects(state)) / 2"),  # noqa: E501
        ("self.log_likelihood(each) + self._log_coefficients(each)", "self.log_likelihood(each) / 2 + self._log_coefficients(each)"),  # noqa: E501
    ]),
    ("models/mixed/kernel.py", of_model("mixed", "shears"), [
        ("-(law.covariances.df + 1) * stretch", "-law.covariances.df * stretch"),
        ("* scale).sum((1, 2)) / 2", "* scale).sum((1, 2))"),
        ("information.sqrt() * draws", "(2 * information).sqrt() * draws"),
    ]),
    ("zero_mean/constrained.py", of_model("mixed", "alone"), [
        ("/ 2 - log_determinant(factor)", "/ 2"),
        ("whitened.square().sum((2, 3)) / 2", "whitened.square().sum((2, 3))"),
        ("(mix.counts[:, None] * log_weights).sum(2)", "((mix.counts[:, None] + 1) * log_weights).sum(2)"),
    ]),
    ("zero_mean/constrained_jumps.py", of_model("mixed", "test_each_jump"), [
        ("prior = pull.at(centres) + ", "prior = "),
        ("mix.means.shape[2] * log_weights.sum(2)", "(mix.means.shape[2] - 1) * log_weights.sum(2)"),
        ("log_weights.sum(2) - squares / 2", "log_weights.sum(2) - squares"),
        ("rows + prior - proposal", "rows + prior"),
        (" + pull.at(weight[..., None] * (places - mean))", ""),
        (" - (-weight).log1p())", ")"),
    ]),
    ("components/split_merge.py", of_model("mixture", "test_split_merge and not planted"), [
        ("split_gain(apart, joined) - proposal.log_probability", "split_gain(apart, joined)"),
        (" - whitening.shape[-1] / 2 * groups.counts.log()", ""),
        ("log_evidence(scale, groups.counts - 1,", "log_evidence(scale, groups.counts,"),
        ("-log_determinant(factor) - 0.5 * gap", "-0.5 * gap"),
        ("- 0.5 * gap.square()", "- gap.square()"),
    ]),
    ("models/switching/kernel.py", of_model("switching", "test_swapping_names"), [
        ("log_prior(hyper, no_means)).sum(1)", "log_prior(hyper, no_means)).sum(1) / 2"),
        ("self.transitions * regimes.log_transitions, 0)", "0 * regimes.log_transitions, 0)"),
        ('total + self.external.log_means(regimes.atoms["external"]) if', "total if"),
    ]),
    ("models/probit/kernel.py", of_model("probit", "test_the_sweep and parametric and reference"), [
        ("gain = gain + ((new - left)", "gain = gain + 0.5 * ((new - left)"),
        ("gain = by_place(_with_ends(new)) - by_place(cutoffs)", "gain = (by_place(_with_ends(new)) - by_place(cutoffs)) / 2"),  # noqa: E501
    ]),
    ("models/probit/table_kernel.py", of_model("probit", "on_tables or anchors"), [
        ("final.square()).sum((1, 2)) / 2", "final.square()).sum((1, 2))"),
        ("held + ANCHOR_SD * draws", "held + 1.5 * ANCHOR_SD * draws"),
    ]),
    ("ops/weights/autoregressive/moves/reference.py", ("tests/ops/test_stick_moves.py", "each_move_alone"), [
        ("(half_size - prior.shape) * log_factor", "(half_size - prior.shape - 1) * log_factor"),
        ("log_ratio - prior.scale / target.concentration", "log_ratio - 0.5 * prior.scale / target.concentration"),
        ("(1 - steps / 2) *", "(0 - steps / 2) *"),
        ("torch.sigmoid(2 * coupling)", "torch.sigmoid(coupling)"),
        ("/ variance - 0.5 * precision * (moved + paths)", "/ variance - 0.4 * precision * (moved + paths)"),
        ("log_ratio + (paths / proposal).log().sum(1, keepdim=True)", "log_ratio"),
        ("uniform.log() < gain.sum(1, keepdim=True)", "uniform.log() < gain.sum(1, keepdim=True) / 2"),
    ]),
    ("distributions/scalar_priors.py", ("tests/distributions/test_walk.py", "joint"), [
        ("return log_prob + stretch.log()", "return log_prob"),
        ("log() < proposed - current)", "log() < (proposed - current) / 2)"),
    ]),
    ("weights/sticks.py", ("tests/weights/test_static.py", "test_joint_distribution"), [
        ("< gain + gain.gather(1, partner)", "< (gain + gain.gather(1, partner)) / 2"),
        ("moved)) - terms).sum(1)", "moved)) - terms).sum(1) / 2"),
    ]),
]  # fmt: skip


def run_tests_with(path, right, wrong, tests):
    compiled = SourceFileLoader.get_code

    def get_code(loader, name):
        if Path(loader.path) != path:
            return compiled(loader, name)
        return compile(path.read_text().replace(right, wrong), path, "exec")

    SourceFileLoader.get_code = get_code
    with Path(os.devnull).open("w") as sys.stdout:
        code = pytest.main(["-x", "-p", "no:cacheprovider", str(ROOT / tests[0]), "-k", tests[1]])
    os._exit(CAUGHT if code == pytest.ExitCode.TESTS_FAILED else code)


def main(words):
    missed = 0
    for file, tests, changes in MUTATIONS:
        path = ROOT / "torchbnp" / file
        for right, wrong in changes:
            if words and not any(word in file + right for word in words):
                continue
            assert path.read_text().count(right) == 1, f"{file} should have this once: {right}"
            child = multiprocessing.get_context("fork").Process(target=run_tests_with, args=(path, right, wrong, tests))
            child.start()
            child.join()
            is_caught = child.exitcode == CAUGHT
            missed += not is_caught
            print("caught" if is_caught else f"MISSED (exit {child.exitcode})", file, right, flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]) > 0)
