"""`BayesianNMF`: BGS-NMF as a scikit-learn estimator."""

import numbers
import os
import warnings
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from bgsnmf.bayes.model.priors import Priors
from bgsnmf.bayes.reading.components import Components
from bgsnmf.support import checks
from bgsnmf.support.arraylike import is_frame
from bgsnmf.support.compiling import entry
from bgsnmf.support.devices import on_device_of
from bgsnmf.support.errors import InputError
from bgsnmf.support.progress import progress_bar
from bgsnmf.support.terms import current_terms
from bgsnmf.tables.fitting.choices import make_plan
from bgsnmf.tables.fitting.new_samples import prediction
from bgsnmf.tables.fitting.new_samples.proportions import proportions
from bgsnmf.tables.fitting.new_samples.samples import Samples, own_samples, read_samples
from bgsnmf.tables.fitting.new_samples.weights import reported_weights, sample_weights
from bgsnmf.tables.fitting.prior_tables import from_prior
from bgsnmf.tables.fitting.run import fit_table
from bgsnmf.tables.fitting.settings import Settings
from bgsnmf.tables.fitting.supervision import Supervision
from bgsnmf.tables.inputs.companions import read_cohort, read_groups
from bgsnmf.tables.inputs.table import Table, in_precision_of, like_input, weights_by_name
from bgsnmf.tables.results import arviz_data, check_plot, effects, plots, saving
from bgsnmf.tables.results.answers import answers_table, each_answer
from bgsnmf.tables.results.checkpoint import Checkpoint
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tables.results.matches import matches
from bgsnmf.tables.results.simulated import from_posterior
from bgsnmf.tables.results.summary import summary


class BayesianNMF(TransformerMixin, BaseEstimator):
    """Factor a non-negative table (samples, features), with a posterior for every answer.

    X is an array, a masked array, a sparse matrix, a data frame of any library, an xarray or an AnnData.
    NaN is missing. Wherever two tables both have labels, they are matched by them.

    Parameters
    ----------
    n_components : int
        Common components to learn, at most; spare ones switch off. They come beside the `known` ones, so 0
        fits only the weights of those.
    n_individual : int
        Components that each group may have to itself, at most.
    likelihood : {"auto", "gaussian", "student", "proportional", "poisson", "negative-binomial"}
        "student" is Gaussian noise with outliers, and "proportional" is Gaussian noise that grows with the
        signal. "auto" goes by the data.
    noise : {"shared", "feature", "group"}
        What has a noise level of its own.
    known : table of shape (components, features), optional
        A catalogue of components. A DataFrame's index names them. They are held fixed, unless the samples
        plainly deviate from them in the same way. The verdict says which.
    presence : {"auto", "table", "sample"}
        With "sample", a component may be absent from any one sample. With "table", it is on or off for all.
        "auto" is "sample" for counts with known components.
    method : {"auto", "sampling", "variational"}
        "auto" samples where that takes minutes. The verdict says which it chose.
    priors : Priors, optional
        The top of the hierarchy, in place of `Priors.for_tables()`.
    chains : int
        Independent chains, or starts of the variational method.
    draws : int or "auto"
        Sweeps of each chain after the warm-up. "auto" samples until the chains converge, or up to a cap.
    warmup : int
        Sweeps that each chain discards.
    random_state : int, Generator, RandomState or None
        The same number gives the same result.
    progress : bool, optional
        Whether to show a bar. By default there is one in a terminal or a notebook.
    resamples : int or "auto"
        Resampled tables, for the bagged intervals. "auto" makes up to 200, as far as they are cheap beside
        the fit. 0 makes none.
    max_seconds : float, optional
        Stop then, and say what was reached. Compiling counts, but is never cut short.
    max_sweeps : int, optional
        The same limit in sweeps of each chain, the warm-up's too. It repeats a stopped fit exactly.
    warm_start : bool
        Whether a second fit of the same table goes on from the chains of the first, also after `load` or
        Ctrl-C. They go on to `draws` sweeps, or make so many more if they have those already.

    Attributes
    ----------
    n_components_ : int
        The common components that stayed on.
    n_components_probabilities_ : dict
        The posterior probability of each number of them. The variational method has none, and gives NaN.
    components_ : ndarray of shape (n_components_, features)
        Posterior means that sum to one, the largest share first. They are of the best answer.
    stability_ : ndarray of shape (n_components_,)
        The share of the independent starts that found each component.
    individual_components_ : dict
        For each group's label, its own components as (components, features).
    likelihood_, method_ : str
        Those that were used.
    n_sweeps_ : int or None
        Of each of the best answer's chains, after the warm-up.
    diagnostics_ : Diagnostics
        How the fit ended: its `status`, its `notes`, R-hat and ESS. Print it for the verdict.

    Examples
    --------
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
        presence: str = "auto",
        method: str = "auto",
        priors: Priors | None = None,
        chains: int = 4,
        draws: int | str = "auto",
        warmup: int = 400,
        random_state: Any = 0,
        progress: bool | None = None,
        resamples: int | str = "auto",
        max_seconds: float | None = None,
        max_sweeps: int | None = None,
        warm_start: bool = False,
    ) -> None:
        self.n_components = n_components
        self.n_individual = n_individual
        self.likelihood = likelihood
        self.noise = noise
        self.known = known
        self.presence = presence
        self.method = method
        self.priors = priors
        self.chains = chains
        self.draws = draws
        self.warmup = warmup
        self.random_state = random_state
        self.progress = progress
        self.resamples = resamples
        self.max_seconds = max_seconds
        self.max_sweeps = max_sweeps
        self.warm_start = warm_start

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _seed(self) -> int:
        state = self.random_state
        if isinstance(state, np.random.Generator):
            return int(state.integers(2**31))
        if state is None or isinstance(state, np.random.RandomState):
            return int(check_random_state(state).randint(2**31))
        return checks.count("random_state", state, 0, 2**32 - 1)

    def _settings(self, earlier: Checkpoint | None = None) -> Settings:
        """Chains that go on keep a seed that was drawn for them."""
        keeps_seed = earlier and not isinstance(self.random_state, numbers.Integral)
        seed = earlier.seed if earlier and keeps_seed else self._seed()
        return Settings.of_parameters(self.get_params(deep=False) | {"random_state": seed})

    def _earlier_chains(self) -> Checkpoint | None:
        if not self.warm_start:
            return None
        if interrupted := getattr(self, "_interrupted", None):
            return interrupted
        return self._fitted.chains_to_go_on(current_terms()) if hasattr(self, "_fitted") else None

    def fit(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        uncertainty: Any = None,
        *,
        covariates: Any = None,
        opportunities: Any = None,
    ) -> "BayesianNMF":
        """Fit the table. A fit that has not converged raises scikit-learn's `ConvergenceWarning`.

        Parameters
        ----------
        X : table of shape (samples, features)
        y : ignored
        groups : labels of shape (samples,), optional
        uncertainty : table of the shape of X, optional
            The standard deviation of each cell, for a Gaussian or Student likelihood.
        covariates : DataFrame with a row for each sample, optional
            Numbers, categories and booleans, whose `effects` on the common components are sampled too.
        opportunities : numbers of shape (features,), optional
            A factor on each feature's mean, such as an exome's share of each triplet over the genome's.
            `known` and `components_` are without it, and the weights stay in the units of X.
        """
        earlier = self._earlier_chains()
        settings = self._settings(earlier)
        latest = deque[Callable[[], Checkpoint]](maxlen=1)
        try:
            with progress_bar("Compiling", self.progress) as progress, on_device_of([X]):
                supervision = Supervision(settings, progress, earlier, latest.append)
                cohort = read_cohort(
                    X, groups, uncertainty, covariates=covariates, opportunities=opportunities
                )
                self._adopt(fit_table(settings, cohort, self.known, supervision))
        except KeyboardInterrupt:
            self._interrupted = latest[-1]() if latest else earlier
            raise
        if not self.diagnostics_.converged:
            warnings.warn(self.diagnostics_.verdict, ConvergenceWarning, stacklevel=2)
        return self

    def _adopt(self, fitted: FittedTable) -> "BayesianNMF":
        self._fitted, self._container, self._interrupted = fitted, None, None
        common, features = fitted.posterior.common, fitted.table.features
        own = map(fitted.mean_profiles, fitted.posterior.individual)
        self.components_ = fitted.mean_profiles(common)
        self.n_components_ = len(common.kept)
        self.n_components_probabilities_ = fitted.count_probabilities
        self.individual_components_ = dict(zip(fitted.groups or [], own, strict=False))
        self.stability_ = common.stability
        self.likelihood_ = fitted.cells.name
        self.method_ = fitted.method
        self.n_sweeps_ = fitted.sweeps
        self.diagnostics_ = fitted.diagnostics
        self.n_features_in_ = fitted.table.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if features and all(isinstance(name, str) for name in features):
            self.feature_names_in_ = np.array(features, object)
        return self

    @property
    def _fit(self) -> FittedTable:
        check_is_fitted(self)
        return self._fitted

    @property
    def posterior_(self) -> Any:
        """The aligned draws of every chain as ArviZ data, built on first use.

        If there are several answers, the coordinate `answer` gives each chain's. The group `bagged` has the
        draws of the resampled tables.

        The weights have a dimension called `sample`, which is also ArviZ's name for the joined chains and
        draws. So call ``arviz.extract(nmf.posterior_, combined=False)``, or join them under another name
        with ``nmf.posterior_.posterior["weights"].stack(pooled=("chain", "draw"))``.
        """
        fitted = self._fit
        if self._container is None:
            self._container = arviz_data.to_arviz(fitted)
        return self._container

    @property
    def answers_(self) -> Any:
        """A DataFrame with a row for each mode that a chain settled in, the best first.

        It has the answer's `chains`, its `n_components`, its mean `log_likelihood`, and whether it has
        `converged` in its own right. The variational method gives its starts and its bound.
        """
        return answers_table(self._fit)

    def answer(self, number: int) -> "BayesianNMF":
        """A fitted estimator of one of `answers_` alone. Its verdict is conditional on that answer."""
        answers = each_answer(self._fit)
        checks.count("the number of an answer", number, 0, len(answers) - 1)
        return type(self)(**self.get_params(deep=False))._adopt(answers[number])

    def transform(self, X: Any, groups: Any = None, uncertainty: Any = None) -> np.ndarray:
        """The weights of each sample on `components_`, in the data's units.

        A sample's individual components are fitted too: its group's, or every group's if none is given. So
        are all known components. If a sample holds one that is not in `components_`, there is a warning, and
        `weights_table` shows it.

        Returns
        -------
        ndarray of shape (samples, n_components_)
        """
        samples = read_samples(self._fit, X, groups, uncertainty)
        with on_device_of([X]):
            weights = in_precision_of(X, reported_weights(self._fit, samples))
        own_config = getattr(self, "_sklearn_output_config", {})
        output = own_config.get("transform", get_config()["transform_output"])
        if output != "pandas" or is_frame(X):
            return weights
        import pandas  # scikit-learn takes the samples' names from a DataFrame alone

        return pandas.DataFrame(weights, samples.table.samples)

    def fit_transform(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        uncertainty: Any = None,
        *,
        covariates: Any = None,
        opportunities: Any = None,
    ) -> np.ndarray:
        """`fit`, and then `transform`."""
        self.fit(
            X, groups=groups, uncertainty=uncertainty, covariates=covariates, opportunities=opportunities
        )
        return self.transform(X, groups, uncertainty)

    def weights_table(
        self, X: Any = None, groups: Any = None, level: float = 0.9, uncertainty: Any = None
    ) -> Any:
        """Which common components are in each sample, and how much. Every known component is included.

        Parameters
        ----------
        X : table, optional
            New samples. By default, those of the fit.
        level : float
            The probability of the intervals.

        Returns
        -------
        DataFrame
            A row for each `sample` and `component`. `presence` is the posterior probability that the
            component is in the sample. `weight` is in the data's units: zero where the presence is under ½,
            and else its mean given that just those components are present. `low` and `high` are quantiles of
            the whole posterior, with absence and the doubt about the components, widened if need be to
            hold the weight. A sample's rows depend on the fit and on that sample alone. With the variational
            method, `presence` is only 1 or 0, for a component that the fit has on or off.
        """
        with on_device_of([X]):
            samples = self._samples(X, groups, uncertainty)
            return sample_weights(self._fit, samples, checks.level(level)).frame()

    def _samples(self, X: Any, groups: Any, uncertainty: Any) -> Samples:
        if X is None:
            return own_samples(self._fit, groups, uncertainty)
        return read_samples(self._fit, X, groups, uncertainty)

    def proportions(
        self, X: Any = None, level: float = 0.9, *, groups: Any = None, uncertainty: Any = None
    ) -> Any:
        """The mixing proportions of the fit's samples, or of new ones. Each sample's sum to one.

        A known component counts at the scale in which it was given: if a sample is half of one entry and half
        of another that is ten times as bright, both have 0.5. A learnt one counts by its share of the signal.

        Returns
        -------
        DataFrame
            A row for each `sample` and `component`, with the `proportion` and its interval, `low` to `high`.
        """
        with on_device_of([X]):
            return proportions(self._fit, self._samples(X, groups, uncertainty), checks.level(level))

    def effects(self, level: float = 0.9, on: str = "amount") -> Any:
        """How the common components change with the covariates of the fit.

        An effect is the logarithm of the factor by which a component's expected weight changes, for one
        unit of a covariate, with the others held. A category is compared with its first level.

        Parameters
        ----------
        on : {"amount", "share"}
            Amounts suit mutations and concentrations. Shares suit sequencing, where the sizes are accidents.

        Returns
        -------
        DataFrame
            A row for each `component` and `covariate`, with the `estimate`, its interval from `low` to
            `high`, and the `probability` that it is above zero.
        """
        return effects.effects_table(self._fit, checks.level(level), on)

    def summary(self) -> Any:
        """A verdict for each common component, and then for each individual one.

        Returns
        -------
        DataFrame
            Its `share` of a sample, its `stability`, the worst `r_hat` and `ess` of its share and its
            entries, and whether it has `converged` by the limits of the fit's own verdict. These are over
            the chains of all answers. The variational method has no R-hat: there a component has converged
            if every start found it. `reproducibility` is the share of the resamples that hold it, at a cosine
            of 0.9. `widening` is the spread of its bagged draws over that of its posterior, which is √2 where
            the model holds. Both are NaN without resamples. With `known`, `moved` is one less the cosine
            between a component's entry and the form in which this cohort holds it.
        """
        return summary(self._fit)

    def match(self, catalogue: Any) -> Any:
        """Name the components by a catalogue of shape (entries, features).

        Returns
        -------
        DataFrame
            A row for each common component, and then for each individual one: the `nearest` entry with its
            `cosine`, and the best `mixture` of a few entries with its `mixture_cosine`.
        """
        return matches(self._fit, catalogue)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The common part of the samples that have these weights. Named columns are matched by name.

        It has the opportunities, and the cohort's deviations from the catalogue, which `components_` lack.
        """
        fitted = self._fit
        profiles = fitted.fitted_profiles(fitted.posterior.common)
        return in_precision_of(X, weights_by_name(X, fitted.names) @ profiles)

    def impute(self, X: Any, groups: Any = None, uncertainty: Any = None) -> Any:
        """X with each missing cell at its posterior mean, in X's own order. A DataFrame stays one."""
        with on_device_of([X]):
            filled = prediction.imputed(self._fit, read_samples(self._fit, X, groups, uncertainty))
        return like_input(X, Table(filled, features=self._fit.table.features))

    def score(self, X: Any, y: Any = None, groups: Any = None, uncertainty: Any = None) -> float:
        """The mean log density of a cell, with its sample's weights fitted to other cells.

        Every fifth feature is left out in turn, so components that only fit noise lower the score.
        """
        with on_device_of([X]):
            return prediction.held_out_density(self._fit, read_samples(self._fit, X, groups, uncertainty))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of `components_`. A known component keeps its own."""
        fitted = self._fit
        if input_features is not None:
            if len(input_features) != self.n_features_in_:
                raise InputError(
                    f"input_features should have length equal to the {self.n_features_in_} features"
                )
            if list(input_features) != list(getattr(self, "feature_names_in_", input_features)):
                raise InputError("input_features is not equal to feature_names_in_")
        return np.array(fitted.names, object)

    def _components(self, group: Any) -> Components:
        fitted = self._fit
        if group is None:
            return fitted.posterior.common
        (number,), _ = read_groups([group], Table(np.empty((1, 0))), fitted.groups or [None])
        return fitted.posterior.individual[number]

    def components_interval(
        self, level: float = 0.9, group: Any = None, *, bagged: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """(low, high): the shortest intervals of `components_`, or of a group's individual ones.

        The `bagged` ones are over the posteriors of resampled tables. They also hold where the table does not
        follow the model, so they are the ones to publish.
        """
        if bagged:
            self._fit.check_is_bagged()
        return self._fit.profile_interval(self._components(group), checks.level(level), bagged)

    @entry
    def sample_prior_predictive(self, X: Any, groups: Any = None, draws: int = 20) -> np.ndarray:
        """(draws, samples, features) from the prior, given the size of X's samples. It needs no fit."""
        plan = make_plan(self._settings(), read_cohort(X, groups), self.known)
        return from_prior(plan, draws, np.random.default_rng(plan.settings.seed))

    def sample_posterior_predictive(self, draws: int = 100) -> np.ndarray:
        """(draws, samples, features): new values for every cell of the fitted table, missing ones too."""
        return from_posterior(self._fit, draws, np.random.default_rng(self._seed()))

    def plot_components(self, level: float = 0.9, group: Any = None, *, bagged: bool | None = None) -> Any:
        """`components_`, or a group's individual ones, with their intervals. Return an axes for each.

        By default the intervals are the bagged ones, if there are any. The last axes says which they are.
        """
        if bagged:
            self._fit.check_is_bagged()
        bagged = bool(self._fit.resamples) if bagged is None else bagged
        found = self._components(group)
        if not len(found.kept):
            raise InputError(f"the group {group!r} kept no component of its own")
        names = self._fit.names if group is None else [f"{group} {k}" for k in range(len(found.kept))]
        return plots.components(self._fit, found, names, checks.level(level), bagged)

    def plot_weights(self, ax: Any = None, *, amounts: bool = False, level: float = 0.9) -> Any:
        """Each component's share of each sample, group by group, hatched where in doubt. Return the axes.

        With `amounts`, the weights are drawn in the data's units, with their intervals. Each component then
        has an axes of its own, so `ax` must be None or hold one for each.
        """
        fitted = self._fit
        found = sample_weights(fitted, own_samples(fitted), checks.level(level) if amounts else None)
        if not amounts:
            return plots.weights(fitted, found, ax)
        axes = plots.new_panels(self.n_components_) if ax is None else np.ravel(ax)
        if len(axes) != self.n_components_:
            raise InputError(f"amounts need an axes for each of the {self.n_components_} components")
        return plots.draw_amounts(axes, fitted, found, fitted.names, level)

    def plot_effects(self, level: float = 0.9, on: str = "amount") -> Any:
        """`effects`, in colour where the interval leaves out zero. Return an axes for each covariate."""
        found = self.effects(level, on)
        return effects.draw_effects(plots.new_figure(effects.figure_size(self._fit)), found, level, on)

    def plot_check(self) -> Any:
        """The table against tables that are simulated from the posterior. Return the three axes."""
        return check_plot.draw_check(plots.new_figure(check_plot.SIZE), self._fit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its table, draws and chains, as a NumPy archive without pickle."""
        state = self.random_state if isinstance(self.random_state, numbers.Integral) else None
        saving.save(path, self.get_params(deep=False) | {"random_state": state}, self._fit)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "BayesianNMF":
        """Open a file that `save` wrote."""
        parameters, fitted = saving.load(path)
        return cls(**parameters)._adopt(fitted)
