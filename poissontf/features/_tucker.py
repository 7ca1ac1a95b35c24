"""Features of dense samples, from Tucker models and discriminant analysis."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from poissontf._checks import check_choice, check_flag, check_integer, check_number, check_threads
from poissontf._fit import fit_tucker
from poissontf._kernels import Array, Pool, serial_blas, times_all, whole
from poissontf._models import TuckerModel, state_of
from poissontf._solvers.common import FitInfo
from poissontf.features import _discriminants

Ranks = float | Sequence[int | None]


class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    _NEEDS_CLASSES = True

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self._NEEDS_CLASSES
        return tags

    def _checked(self, X: Any, y: Any, allow_nd: bool) -> tuple[Array, Array]:
        """The samples, and their classes numbered from 0."""
        X, y = validate_data(self, X, y, allow_nd=allow_nd, dtype=np.float64)
        check_classification_targets(y)
        if len((found := np.unique(y, return_inverse=True))[0]) < 2:
            raise ValueError("y has 1 class, and it takes two or more to tell them apart.")
        return X, found[1]


class _Projecting(_Transformer):
    """Finds bases, and ranks the samples' projections on them."""

    def __init__(
        self,
        ranks: Ranks,
        n_features: int | None,
        shape: Sequence[int] | None,
        per_slice: bool,
        max_iter: int,
        tol: float,
        threads: int | None,
    ) -> None:
        self.ranks, self.n_features, self.shape, self.per_slice = (
            ranks,
            n_features,
            shape,
            per_slice,
        )
        self.max_iter, self.tol, self.threads = max_iter, tol, threads

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the bases, and choose the features."""
        count = None if self.n_features is None else check_integer("n_features", self.n_features, 1)
        are_classes = y is not None and type_of_target(y) in ("binary", "multiclass")
        if self._NEEDS_CLASSES or (count and are_classes):
            X, classes = self._checked(X, y, allow_nd=True)
        else:
            X, classes = validate_data(self, X, allow_nd=True, dtype=np.float64), np.empty(0)
        self._sample_shape = self._shape_of(X)
        limits = check_integer("max_iter", self.max_iter, 1), check_number("tol", self.tol)
        with Pool(check_threads(self.threads)) as pool, serial_blas():
            found = [self._bases(part, classes, limits, pool) for part in self._slices(X)]
        self._factors, self.n_iter_ = [own for own, _ in found], max(n for _, n in found)
        bases = [[a if a.size else np.eye(len(a)) for a in own[1:]] for own in self._factors]
        self.bases_ = bases if self.per_slice else bases[0]
        features = self._project(X)
        self.selected_ = np.arange(features.shape[1])
        self.scores_ = features.var(axis=0)
        if classes.size:
            self.scores_ = _discriminants.fisher_scores(features, classes)
        if count:
            self.selected_ = np.argsort(-self.scores_, kind="stable")[:count]
        self._n_features_out = len(self.selected_)
        return self

    def transform(self, X: Any) -> Array:
        """Return a row of features for each sample."""
        check_is_fitted(self, "selected_")
        X = validate_data(self, X, allow_nd=True, dtype=np.float64, reset=False)
        if self._shape_of(X) != self._sample_shape:
            raise ValueError(
                f"The samples have the shape {X.shape[1:]}, and those of the fit had "
                f"{self._sample_shape}."
            )
        return self._project(X)[:, self.selected_]

    def _bases(
        self, samples: Array, classes: Array, limits: tuple[int, float], pool: Pool
    ) -> tuple[list[Array], int]:
        raise NotImplementedError

    def _tucker(self, samples: Array, nonnegative: bool, limits: tuple[int, float]) -> TuckerModel:
        """A model in which the samples' mode is whole."""
        ranks, sizes, energy = self.ranks, samples.shape[1:], None
        if isinstance(ranks, numbers.Real) and not isinstance(ranks, numbers.Integral):
            if not 0 < (energy := float(ranks)) < 1:
                raise ValueError(f"ranks must be integers, or a share from 0 to 1, not {ranks!r}.")
            ranks = sizes
        elif np.isscalar(ranks) or ranks is None:
            ranks = [min(check_integer("ranks", ranks, 1), size) for size in sizes]
        listed = list(np.atleast_1d(np.array(ranks, object)))
        if len(listed) != len(sizes) or isinstance(ranks, Mapping):
            raise ValueError(
                f"ranks must have a number for each mode of a sample of shape {sizes}, not "
                f"{ranks!r}. For flat rows, give their shape."
            )
        for rank, size in zip(listed, sizes, strict=True):
            if rank is not None and check_integer("Each of ranks", rank, 1) > size:
                raise ValueError(
                    f"ranks must not exceed a sample's shape {sizes}, as {ranks} does."
                )
        values = [math.inf]

        def has_settled(info: FitInfo) -> bool:
            values.append(info.objective)
            return values[-2] - values[-1] <= limits[1] * values[-1]

        return fit_tucker(
            samples if samples.any() else np.ones_like(samples),  # Any bases serve a blank slice.
            [None, *listed],
            method="hals" if nonnegative else "hooi",
            nonnegative=nonnegative,
            energy=energy,
            max_iter=limits[0],
            callback=has_settled,
            threads=self.threads,
            progress=False,
        )

    def _shape_of(self, X: Array) -> tuple[int, ...]:
        if self.shape is None:
            return X.shape[1:]
        shape = tuple(check_integer("Each of shape", size, 1) for size in np.ravel(self.shape))
        if X.shape[1:] not in (shape, (math.prod(shape),)):
            raise ValueError(f"shape is {shape}, but a sample has the shape {X.shape[1:]}.")
        return shape

    def _slices(self, X: Array) -> list[Array]:
        samples = X.reshape(-1, *self._sample_shape)
        if not check_flag("per_slice", self.per_slice):
            return [samples]
        if samples.ndim < 3:
            raise ValueError("per_slice needs samples of two or more modes. Give their shape.")
        return list(np.ascontiguousarray(np.moveaxis(samples, -1, 0)))

    def _project(self, X: Array) -> Array:
        pairs = zip(self._slices(X), self._factors, strict=True)
        return np.hstack([times_all(part, own).reshape(len(X), -1) for part, own in pairs])


class TuckerFeatures(_Projecting):
    """Projections on the bases that fit the samples best: orthogonal (HOOI), or `nonnegative`.

    The classes serve only to rank the features. The module lists the other parameters.
    """

    _NEEDS_CLASSES = False

    def __init__(
        self,
        ranks: Ranks = 0.99,
        *,
        nonnegative: bool = False,
        n_features: int | None = None,
        shape: Sequence[int] | None = None,
        per_slice: bool = False,
        max_iter: int = 200,
        tol: float = 1e-5,
        threads: int | None = None,
    ) -> None:
        super().__init__(ranks, n_features, shape, per_slice, max_iter, tol, threads)
        self.nonnegative = nonnegative

    def _bases(
        self, samples: Array, classes: Array, limits: tuple[int, float], pool: Pool
    ) -> tuple[list[Array], int]:
        model = self._tucker(samples, bool(check_flag("nonnegative", self.nonnegative)), limits)
        return [whole(1), *state_of(model).factors[1:]], model.info.iterations


class HODA(_Projecting):
    """Higher-order discriminant analysis: projections on bases that separate the classes.

    `form` is "trace_ratio", for orthogonal bases, or "ratio_trace", for generalized eigenvectors.
    `shrinkage`, from 0 to 1, moves the scatter within the classes towards that of white noise; at
    1 the bases are those of HOOI on centred samples. The module lists the other parameters.
    """

    def __init__(
        self,
        ranks: Ranks = 0.99,
        *,
        form: str = "trace_ratio",
        shrinkage: float = 0.9,
        n_features: int | None = None,
        shape: Sequence[int] | None = None,
        per_slice: bool = False,
        max_iter: int = 50,
        tol: float = 1e-5,
        threads: int | None = None,
    ) -> None:
        super().__init__(ranks, n_features, shape, per_slice, max_iter, tol, threads)
        self.form, self.shrinkage = form, shrinkage

    def _bases(
        self, samples: Array, classes: Array, limits: tuple[int, float], pool: Pool
    ) -> tuple[list[Array], int]:
        form = check_choice("form", self.form, ("trace_ratio", "ratio_trace"))
        settings = form == "trace_ratio", _share("shrinkage", self.shrinkage), limits, pool
        start = state_of(self._tucker(samples, False, (1, 0.0))).factors
        return _discriminants.hoda(samples, classes, start, *settings)


class DiscriminantNTD(_Projecting):
    """Projections on nonnegative bases that both fit the samples and separate the classes.

    To the squared error it adds `within` times the mean feature's scatter within the classes, and
    subtracts `between` times that between them. The module lists the other parameters.
    """

    def __init__(
        self,
        ranks: Ranks = 0.99,
        *,
        within: float = 1.0,
        between: float = 1.0,
        n_features: int | None = None,
        shape: Sequence[int] | None = None,
        per_slice: bool = False,
        max_iter: int = 200,
        tol: float = 1e-5,
        threads: int | None = None,
    ) -> None:
        super().__init__(ranks, n_features, shape, per_slice, max_iter, tol, threads)
        self.within, self.between = within, between

    def _bases(
        self, samples: Array, classes: Array, limits: tuple[int, float], pool: Pool
    ) -> tuple[list[Array], int]:
        prices = check_number("within", self.within), check_number("between", self.between)
        model = self._tucker(samples, True, (min(limits[0], 20), limits[1]))
        start = model.core, list(state_of(model).factors)
        found = _discriminants.discriminant_ntd(samples, classes, start, prices, limits, pool)
        return found[0], len(found[1])


class TraceRatioLDA(_Transformer):
    """The orthonormal map of flat features that has the largest ratio of the classes' scatters.

    `n_components` is by default one less than the classes, and `shrinkage` is as in `HODA`. A
    fitted one has `components_`, with a row for each, and `mean_`.
    """

    def __init__(self, n_components: int | None = None, *, shrinkage: float = 0.5) -> None:
        self.n_components, self.shrinkage = n_components, shrinkage

    def fit(self, X: Any, y: Any) -> Self:
        """Find the map."""
        X, classes = self._checked(X, y, allow_nd=False)
        count = int(classes.max()) if self.n_components is None else self.n_components
        count = min(check_integer("n_components", count, 1), X.shape[1])
        shrinkage, centred = _share("shrinkage", self.shrinkage), X - X.mean(axis=0)
        # Wide data varies only within the span of its samples.
        is_wide = count <= len(X) < X.shape[1]
        span = np.linalg.qr(centred.T)[0] if is_wide else np.eye(X.shape[1])
        start = [whole(1), np.eye(span.shape[1], count)]
        with Pool(1) as pool:
            found = _discriminants.hoda(
                centred @ span, classes, start, True, shrinkage, (1, 0), pool
            )
        basis = span @ found[0][1]
        self.components_, self.mean_, self._n_features_out = basis.T, X.mean(axis=0), count
        return self

    def transform(self, X: Any) -> Array:
        """Return a row of components for each sample."""
        check_is_fitted(self, "components_")
        centred = validate_data(self, X, dtype=np.float64, reset=False) - self.mean_
        mapped: Array = centred @ self.components_.T
        return mapped


def _share(name: str, value: object) -> float:
    if (share := check_number(name, value)) > 1:
        raise ValueError(f"{name} must be a share from 0 to 1, not {value!r}.")
    return share
