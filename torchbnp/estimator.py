"""The mixture as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ModuleNotFoundError:
    raise ModuleNotFoundError("MixtureEstimator needs scikit-learn: pip install scikit-learn") from None

from torchbnp.models.mixture.model import Mixture


class MixtureEstimator(DensityMixin, BaseEstimator):
    """A Bayesian nonparametric mixture of normals, for clustering and density estimation, sampled by MCMC.

    Every column is continuous, and NaN is missing. After `fit`, `fit_` is the whole torchbnp fit, `labels_` its best
    single partition from 0, `n_clusters_` their number, and `converged_` the verdict.

    weights: the prior on the weights, as in `Mixture`.
    component: the settings of the normal components, as in `Mixture`. Columns are named x0, x1 and so on.
    truncation: the number of components.
    chains, warmup, draws, thin, max_minutes, device: as in `Mixture.fit`. By default it samples until it has converged.
    random_state: a seed, a RandomState, or None for NumPy's global one.

    >>> X = torchbnp.example_data("galaxy").to_numpy()
    >>> estimator = torchbnp.MixtureEstimator(random_state=0).fit(X)
    """

    def __init__(
        self, weights: Any = "dirichlet", *, component: Any = None, truncation: int | None = None,
        chains: int | None = None, warmup: int | None = None, draws: int | None = None, thin: int | None = None,
        max_minutes: float = 15, device: str = "auto", random_state: Any = None,
    ) -> None:  # fmt: skip
        self.weights = weights
        self.component = component
        self.truncation = truncation
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.thin = thin
        self.max_minutes = max_minutes
        self.device = device
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior.

        X: an array of (row, column).
        y: ignored.

        Returns the estimator.

        >>> estimator.fit(X)
        """
        frame = _named(validate_data(self, X, dtype=np.float64, ensure_min_samples=2, ensure_all_finite="allow-nan"))
        model = Mixture(
            columns=frame.columns, weights=self.weights, component=self.component or {}, truncation=self.truncation
        )
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        settings = {
            name: getattr(self, name) for name in ("chains", "warmup", "draws", "thin", "max_minutes", "device")
        }
        self.fit_ = model.fit(frame, reading={"genuine": list(frame)}, seed=seed, progress=False, **settings)
        self.labels_ = self.fit_.partition().to_numpy() - 1
        self.n_clusters_ = int(self.labels_.max()) + 1
        self.converged_ = self.fit_.summary().converged
        return self

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """`fit`, and then `predict` the same rows.

        X: an array of (row, column).
        y: ignored.

        Returns an array of clusters, from 0.

        >>> estimator.fit_predict(X)
        """
        return self.fit(X).predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """Each row's most probable cluster.

        X: an array of (row, column).

        Returns an array of clusters, from 0.

        >>> estimator.predict(X)
        """
        return self.predict_proba(X).argmax(1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability that each row joins each cluster, given that it starts no new one.

        X: an array of (row, column).

        Returns an array of (row, cluster).

        >>> estimator.predict_proba(X)
        """
        rows = self._new(X)
        known = self.fit_.cluster_probabilities(rows).to_numpy()[:, :-1] + np.finfo(float).tiny
        return known / known.sum(1, keepdims=True)

    def score_samples(self, X: Any) -> np.ndarray:
        """The log of each row's posterior predictive density. A rounded column counts by its interval's probability.

        X: an array of (row, column).

        Returns an array.

        >>> estimator.score_samples(X)
        """
        rows = self._new(X)
        terms = self.fit_.log_likelihood(rows).to_numpy().reshape(-1, len(rows))
        return np.logaddexp.reduce(terms, 0) - np.log(len(terms))

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`.

        X: an array of (row, column).
        y: ignored.

        Returns a float.

        >>> estimator.score(X)
        """
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """New rows from the posterior predictive distribution, with their most probable clusters.

        n_samples: how many.

        Returns the rows and their clusters.

        >>> estimator.sample(5)
        """
        check_is_fitted(self)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        rows = self.fit_.sample_predictive(n_samples, seed=seed)
        return rows.to_numpy(), self.fit_.cluster_probabilities(rows).to_numpy()[:, :-1].argmax(1)

    def _new(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        return _named(validate_data(self, X, dtype=np.float64, reset=False, ensure_all_finite="allow-nan"))


def _named(values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values).add_prefix("x")
