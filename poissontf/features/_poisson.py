"""The Poisson CP model as a scikit-learn transformer."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.special import gammaln
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from poissontf._arrays import Floats, Ints
from poissontf._checks import check_integer, check_threads, is_auto
from poissontf._data import CellSet, align_labels, align_modes
from poissontf._fit import fit
from poissontf._forecast import FAINT_SMOOTHING, Smoother
from poissontf._kernels import Pool, khatri_rao, model_values
from poissontf._models import state_of
from poissontf._update import find_loadings, list_labels
from poissontf.features._checks import sample_shape
from sparse_io import InvalidDataError, SparseTensor, as_tensor, warn


class PoissonCP(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Each sample's counts as a mix of components that all samples share.

    `X` has a sample in each row, or in each slice of its first mode. It is a NumPy array, a SciPy
    or pydata sparse one, a DataFrame of counts, or a `SparseTensor`, whose other modes are matched
    by label. On a matrix the model is that of NMF with the Kullback-Leibler loss.

    Parameters
    ----------
    n_components
        The rank, or "auto" for the choice of `select_rank`.
    shape
        A sample's shape, if the rows are flat.
    method, tol, max_iter, max_time, search, threads
        As in `poissontf.fit`.
    random_state
        Its `seed`; None or a `RandomState` draws one, as elsewhere in scikit-learn.

    Attributes
    ----------
    model_
        The `PoissonModel`, whose first mode is the samples.
    n_components_, n_iter_
        Its rank, and the sweeps that it took.
    """

    def __init__(
        self,
        n_components: int | str = 10,
        *,
        shape: Sequence[int] | None = None,
        method: str = "auto",
        tol: float = 1e-4,
        max_iter: int | None = None,
        max_time: float | None = None,
        search: int | None = None,
        threads: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.shape = shape
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.max_time = max_time
        self.search = search
        self.threads = threads
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components. `y` is ignored."""
        if not is_auto(self.n_components):
            check_integer("n_components", self.n_components, 1)
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.model_ = fit(
            self._tensor(X, reset=True),
            self.n_components,
            method=self.method,
            tol=self.tol,
            max_iter=self.max_iter,
            max_time=self.max_time,
            search=self.search,
            seed=check_integer("random_state", seed, 0),
            threads=self.threads,
            progress=False,
        )
        self.n_components_ = self._n_features_out = self.model_.rank
        self.n_iter_ = self.model_.info.iterations
        return self

    @property
    def components_(self) -> Floats:
        """A dense row for each component: its distribution over a flat sample's cells."""
        check_is_fitted(self, "model_")
        return khatri_rao(self.model_.factors[1:]).copy()

    def transform(self, X: Any) -> Floats:
        """Return each sample's events by component; a row sums to the sample's total.

        Events with new labels are dropped, with a warning. A sample with events only where the fit
        had none gets zeros.
        """
        coords, values, n_samples = self._cells(X)
        loadings = self._loadings(coords, values, n_samples, self._factors(FAINT_SMOOTHING))
        totals = zip(state_of(self.model_).training.marginals[1:], coords.T[1:], strict=True)
        is_known = np.any([marginal[rows] > 0 for marginal, rows in totals], axis=0)
        uninformative = np.setdiff1d(coords[:, 0], coords[is_known, 0])
        if uninformative.size and self.n_components_ > 1:
            loadings[uninformative] = 0.0
            warn(
                f"{uninformative.size:,} samples (first: number {uninformative[0]}) have events "
                "only where the fit had none. Those tell no component from another, so their "
                "loadings are 0."
            )
        return loadings

    def inverse_transform(self, X: Any) -> Floats:
        """Return the means that `transform`'s rows stand for, as dense, flat samples."""
        components, loadings = self.components_, check_array(X, dtype=np.float64)
        if loadings.shape[1] != len(components):
            raise ValueError(
                f"X must have a column for each of the {len(components)} components, not "
                f"{loadings.shape[1]}."
            )
        means: Floats = loadings @ components
        return means

    def score(self, X: Any, y: Any = None) -> float:
        """Return a held-out log-likelihood per sample, so that a grid search can choose the rank.

        Each sample's events are split at random, in the same way for every model. One half gives
        its loadings, and the other is scored under the smoothed model.
        """
        coords, values, n_samples = self._cells(X)
        whole_events = np.minimum(np.floor(values), 2.0**53)
        first_half = np.random.default_rng(0).binomial(whole_events.astype(np.int64), 0.5)
        known = first_half + (values - whole_events) / 2
        held = values - known
        factors = self._factors(strength=1.0)
        loadings = self._loadings(coords[known > 0], known[known > 0], n_samples, factors)
        # Half an event more keeps a sample's means above 0.
        weights, unit = self.model_.weights, state_of(self.model_).training.unit
        loadings += 0.5 * unit * weights / weights.sum()
        means = model_values(np.ones(self.n_components_), [loadings, *factors], coords)
        return float((held @ np.log(means) - gammaln(held + 1).sum() - loadings.sum()) / n_samples)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        tags.input_tags.three_d_array = True
        return tags

    def _tensor(self, X: Any, reset: bool) -> SparseTensor:
        is_sparse = scipy.sparse.issparse(X)
        if hasattr(X, "nnz") and not (is_sparse and X.ndim <= 2):
            T = as_tensor(X)
            if T.nnz:
                check_non_negative(T.values, "PoissonCP")
            if reset:
                self.n_features_in_ = T.shape[1]
                self.__dict__.pop("feature_names_in_", None)
        else:
            _refuse_events(X)
            checks = {"accept_sparse": ("csr", "csc", "coo"), "allow_nd": True, "dtype": np.float64}
            X = validate_data(self, X, reset=reset, **checks)
            check_non_negative(X, "PoissonCP")
            T = as_tensor(X)
        shape = sample_shape(self.shape, T.shape[1:])
        if T.shape[1:] == shape:
            return T
        coords = np.column_stack([T.coords[:, 0], *np.unravel_index(T.coords[:, 1], shape)])
        return SparseTensor(coords, T.values, (T.shape[0], *shape))

    def _cells(self, X: Any) -> tuple[Ints, Floats, int]:
        """The nonzeros on the model's labels, and the number of samples."""
        check_is_fitted(self, "model_")
        T, model = self._tensor(X, reset=False), self.model_
        if not isinstance(X, SparseTensor):
            if T.shape[1:] != model.shape[1:]:
                raise ValueError(
                    f"The samples have the shape {T.shape[1:]}, and those of the fit had "
                    f"{model.shape[1:]}."
                )
            return T.coords, T.values, T.shape[0]
        modes = [1 + mode for mode in align_modes(T.mode_names[1:], model.mode_names[1:])]
        columns = [
            align_labels(labels, T.labels[mode])[T.coords[:, mode]]
            for mode, labels in zip(modes, model.labels[1:], strict=True)
        ]
        coords = np.column_stack([T.coords[:, 0], *columns])
        is_known = (coords >= 0).all(axis=1)
        if not is_known.all():
            unknown = [
                T.labels[mode][np.unique(T.coords[column < 0, mode])]
                for mode, column in zip(modes, columns, strict=True)
            ]
            warn(
                f"Dropped {T.values[~is_known].sum():,.12g} events with labels that the fit "
                f"lacked ({list_labels(unknown)})."
            )
        T = SparseTensor(coords[is_known], T.values[is_known], (T.shape[0], *model.shape[1:]))
        return T.coords, T.values, T.shape[0]

    def _factors(self, strength: float) -> list[Floats]:
        """The factors of a sample's modes, without the zeros that would give an event no rate."""
        state = state_of(self.model_)
        smoother = Smoother(state.weights, state.training.unit, strength=strength)
        return list(map(smoother.smooth, state.factors[1:], state.training.marginals[1:]))

    def _loadings(
        self, coords: Ints, values: Floats, n_samples: int, factors: Sequence[Floats]
    ) -> Floats:
        factors = [np.empty((n_samples, self.n_components_)), *factors]
        mask = CellSet(list(map(len, factors)), []).mask()
        with Pool(check_threads(self.threads)) as pool:
            return find_loadings(coords, values, self.model_.weights, factors, 0, mask, pool)


def _refuse_events(X: Any) -> None:
    """A table of labels is most likely a log. Numbers that are held as objects are let through."""
    try:
        if isinstance(X, pd.DataFrame):
            X.select_dtypes(exclude="number").astype(float)
    except (TypeError, ValueError):
        raise InvalidDataError(
            "X must hold counts, and this table has labels or times. Count its events first, with "
            "poissontf.from_events(X, modes=[...]) and the samples as the first mode."
        ) from None
