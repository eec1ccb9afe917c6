"""`BayesianNMF`: BGS-NMF as a scikit-learn estimator."""

import numbers
import os
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from bgsnmf.support import checks
from bgsnmf.support.arraylike import is_frame
from bgsnmf.support.compiling import entry
from bgsnmf.support.errors import InputError
from bgsnmf.tables import container, plots, predictive, saving
from bgsnmf.tables.fitted import Fitted, shortest_interval
from bgsnmf.tables.progress import progress_bar
from bgsnmf.tables.settings import Settings
from bgsnmf.tables.table import Table, read_groups, read_table


class BayesianNMF(TransformerMixin, BaseEstimator):
    """Factor a non-negative table (samples, features), with a posterior for every answer.

    X is an array, a masked array, a sparse matrix or a DataFrame. NaN is missing.

    Args:
        n_components: Common components to learn, at most; spare ones switch off. They come beside the
            `known` ones, so 0 samples only the weights of those.
        n_individual: Components that each group may have to itself, at most.
        likelihood: "gaussian", "poisson", "negative-binomial", or "auto" to go by the data.
        noise: What has a noise level of its own: "shared" (one level), "feature" or "group".
        known: (components, features) held fixed. A DataFrame's index names them.
        chains: Chains, which start apart.
        draws: Sweeps of each chain. "auto" samples until the chains converge, or up to a cap.
        warmup: Sweeps of each of four pilots. Each chain then discards half as many.
        random_state: The same number gives the same result.
        progress: Whether to show a bar. By default there is one in a terminal or a notebook.

    Attributes:
        n_components_: The common components that stayed on.
        n_components_probabilities_: The posterior probability of each number of them.
        components_: (n_components_, features): posterior means that sum to one, the largest share first.
        individual_components_: For each group's label, (components, features).
        likelihood_: The one that was used.
        diagnostics_: The verdict, with R-hat and ESS.
        posterior_: The aligned draws, for ArviZ.

    >>> nmf = BayesianNMF(n_components=6).fit(counts)
    >>> low, high = nmf.components_interval(0.9)
    """

    def __init__(
        self,
        n_components: int = 12,
        *,
        n_individual: int = 0,
        likelihood: str = "auto",
        noise: str = "shared",
        known: Any = None,
        chains: int = 4,
        draws: int | str = "auto",
        warmup: int = 400,
        random_state: Any = 0,
        progress: bool | None = None,
    ) -> None:
        self.n_components, self.n_individual, self.known = n_components, n_individual, known
        self.likelihood, self.noise = likelihood, noise
        self.chains, self.draws, self.warmup = chains, draws, warmup
        self.random_state, self.progress = random_state, progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.positive_only = True
        return tags

    def _seed(self) -> int:
        state = self.random_state
        if isinstance(state, np.random.Generator):
            return int(state.integers(2**31))
        if state is None or isinstance(state, np.random.RandomState):
            return int(check_random_state(state).randint(2**31))
        return checks.count("random_state", state, 0, 2**32 - 1)

    def _prepare(self, X: Any, groups: Any) -> tuple[Settings, Table, np.ndarray, list | None]:
        given = {
            name: value
            for name, value in self.get_params(deep=False).items()
            if name not in ("random_state", "progress")
        }
        settings, table = Settings(**given, seed=self._seed()), read_table("X", X)
        group, labels = (
            (np.zeros(len(table.values), int), None) if groups is None else read_groups(groups, table)
        )
        return settings, table, group, labels

    @entry
    def fit(self, X: Any, y: Any = None, groups: Any = None) -> "BayesianNMF":
        """`groups` has a label for each sample. `y` is ignored."""
        settings, table, group, labels = self._prepare(X, groups)
        with progress_bar(self.progress) as progress:
            return self._adopt(settings.fit(table, group, labels, progress))

    def _adopt(self, fitted: Fitted) -> "BayesianNMF":
        def means(found: Any) -> np.ndarray:
            rows = found.profiles.mean(axis=(0, 1), dtype=float)[found.kept]
            return rows / rows.sum(axis=1, keepdims=True)

        self._fitted, self._container = fitted, None
        common, features = fitted.posterior.common, fitted.table.features
        self.components_, self.n_components_ = means(common), len(common.kept)
        values, counts = np.unique(common.on.sum(axis=2), return_counts=True)
        self.n_components_probabilities_ = dict(
            zip(values.tolist(), (counts / counts.sum()).tolist(), strict=True)
        )
        self.individual_components_ = dict(
            zip(fitted.groups or [], map(means, fitted.posterior.individual), strict=False)
        )
        self.likelihood_, self.diagnostics_ = fitted.likelihood, fitted.diagnostics
        self.n_features_in_ = fitted.table.values.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if features and all(isinstance(name, str) for name in features):
            self.feature_names_in_ = np.array(features, object)
        return self

    @property
    def _fit(self) -> Fitted:
        check_is_fitted(self)
        return self._fitted

    @property
    def posterior_(self) -> Any:
        """It is built on first use."""
        fitted = self._fit
        if self._container is None:
            self._container = container.to_arviz(fitted)
        return self._container

    def _read(self, X: Any, groups: Any) -> tuple[Table, np.ndarray | None]:
        fitted = self._fit
        table = read_table("X", X).with_features(
            "X", fitted.table.features, self.n_features_in_, "BayesianNMF"
        )
        if groups is not None and fitted.groups is None:
            raise InputError("groups were given, but the fit had none")
        return table, None if groups is None else read_groups(groups, table, fitted.groups)[0]

    def transform(self, X: Any, groups: Any = None) -> np.ndarray:
        """The weights of each sample on `components_`, in the data's units.

        A sample's individual components are fitted too: its group's, or every group's if none is given.
        """
        table, group = self._read(X, groups)
        return self._fit.solved(table.values, group)[0]

    def fit_transform(self, X: Any, y: Any = None, groups: Any = None) -> np.ndarray:
        return self.fit(X, groups=groups).transform(X, groups)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The common part of the samples that have these weights."""
        check_is_fitted(self)
        return (
            read_table("X", X).with_features("X", None, self.n_components_, "inverse_transform").values
            @ self.components_
        )

    def impute(self, X: Any, groups: Any = None) -> Any:
        """X with each missing cell at its posterior mean. A DataFrame stays one."""
        table, group = self._read(X, groups)
        missing = np.isnan(table.values)
        filled = (
            np.where(missing, self._fit.expected(table.values, group), table.values)
            if missing.any()
            else table.values
        )
        if not is_frame(X):
            return filled
        if table.features != X.columns.tolist():
            return type(X)(filled, X.index, table.features)[X.columns]
        return type(X)(filled, X.index, X.columns)

    @entry
    def score(self, X: Any, y: Any = None, groups: Any = None) -> float:
        """The mean log density of a cell, with its sample's weights fitted to other cells.

        Every fifth feature is left out in turn, so components that only fit noise lower the score.
        """
        table, group = self._read(X, groups)
        return self._fit.held_out_density(table.values, group)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of `components_`. A known component keeps its own."""
        fitted = self._fit
        if input_features is not None and len(input_features) != self.n_features_in_:
            raise InputError(f"input_features should have length equal to the {self.n_features_in_} features")
        if input_features is not None and list(input_features) != list(
            getattr(self, "feature_names_in_", input_features)
        ):
            raise InputError("input_features is not equal to feature_names_in_")
        return np.array(fitted.names, object)

    def _components(self, group: Any) -> Any:
        fitted = self._fit
        if group is None:
            return fitted.posterior.common
        return fitted.posterior.individual[
            read_groups([group], Table(np.empty((1, 0))), fitted.groups or [None])[0][0]
        ]

    def components_interval(self, level: float = 0.9, group: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """(low, high): the shortest intervals of `components_`, or of a group's individual ones."""
        found = self._components(group)
        return shortest_interval(found.profiles[:, :, found.kept].astype(float), checks.level(level))

    @entry
    def sample_prior_predictive(self, X: Any, groups: Any = None, draws: int = 20) -> np.ndarray:
        """(draws, samples, features) from the prior, given the size of X's samples. It needs no fit."""
        settings, table, group, labels = self._prepare(X, groups)
        layout = settings.prepared(table, group, labels is not None)[0]
        return predictive.from_prior(
            layout, table.values.shape[1], draws, np.random.default_rng(settings.seed)
        )

    def sample_posterior_predictive(self, draws: int = 100) -> np.ndarray:
        """(draws, samples, features): new values for every cell of the fitted table, missing ones too."""
        return predictive.from_posterior(self._fit, draws, np.random.default_rng(self._seed()))

    def plot_components(self, level: float = 0.9, group: Any = None) -> Any:
        """`components_`, or a group's individual ones, with their intervals. Return an axes for each."""
        found = self._components(group)
        if not len(found.kept):
            raise InputError(f"the group {group!r} kept no component of its own")
        names = self._fit.names if group is None else [f"{group} {k}" for k in range(len(found.kept))]
        return plots.components(found, names, self._fit.table.features, checks.level(level))

    def plot_weights(self, ax: Any = None) -> Any:
        """Each component's share of each sample, group by group. Return the axes."""
        return plots.weights(self._fit, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its table and draws, as a NumPy archive without pickle."""
        state = self.random_state if isinstance(self.random_state, numbers.Integral) else None
        known = None if self.known is None else read_table("known", self.known)
        saving.save(
            path, self.get_params(deep=False) | {"known": None, "random_state": state}, known, self._fit
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "BayesianNMF":
        """Open a file that `save` wrote."""
        parameters, fitted = saving.load(path)
        return cls(**parameters)._adopt(fitted)
