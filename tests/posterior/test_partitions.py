import numpy as np
import pytest
from scipy import stats

from tests.partitions import all_partitions
from torchbnp.posterior.partitions import Partitions


def variation_of_information(first, second):
    first, second, both = (stats.entropy(np.bincount(labels)) for labels in (first, second, 9 * first + second))
    return 2 * both - first - second


def binder(first, second):
    return ((first == first[:, None]) != (second == second[:, None])).sum()


def noisy(seed):
    rng = np.random.default_rng(seed)
    labels = np.where(rng.random((15, 6)) < 0.35, rng.integers(5, size=(15, 6)), rng.integers(3, size=6))
    return Partitions(labels, rng.dirichlet(np.full(15, 3)))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("name", "loss"), [("vi", variation_of_information), ("binder", binder)])
def test_the_estimate_is_the_best_of_all_partitions(seed, name, loss):
    sampled = noisy(seed)

    def expected(partition):
        return sampled.weights @ [loss(partition, labels) for labels in sampled.labels]

    estimate = sampled.estimate(name)
    assert expected(estimate) == pytest.approx(min(map(expected, all_partitions(6))))
    assert (np.diff(np.bincount(estimate)) <= 0).all()


def test_co_clustering():
    sampled = noisy(0)
    together = sampled.labels[:, None] == sampled.labels[..., None]
    np.testing.assert_allclose(sampled.co_clustering(), np.average(together, 0, sampled.weights))
