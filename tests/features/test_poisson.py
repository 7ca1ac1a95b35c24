"""The Poisson model as a scikit-learn estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import xlogy
from sklearn.decomposition import NMF
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import poissontf as ptf
from poissontf.features import PoissonCP

T, TRUTH = ptf.datasets.planted((60, 12, 10), rank=4, events=20_000)
DENSE = T.to_dense()
FLAT = DENSE.reshape(60, -1)

pytestmark = pytest.mark.filterwarnings("ignore:The count is fractional")


@pytest.fixture(scope="module")
def fitted():
    return PoissonCP(4).fit(DENSE)


@estimator_checks.parametrize_with_checks([PoissonCP(2), PoissonCP(2, method="pdnr")])
def test_scikit_learn_s_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "name",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
    ],
)
@pytest.mark.filterwarnings("ignore:X .* feature names")
def test_its_checks_of_names_and_tables(name):
    getattr(estimator_checks, name)("PoissonCP", PoissonCP(2))


def test_the_model_is_that_of_fit_and_the_features_are_its_loadings(fitted):
    model = ptf.fit(T, 4)
    np.testing.assert_array_equal(fitted.model_.weights, model.weights)
    features = fitted.transform(DENSE)
    np.testing.assert_allclose(features, model.factors[0] * model.weights, atol=0.1)
    np.testing.assert_allclose(features.sum(axis=1), FLAT.sum(axis=1), rtol=1e-5)
    means = np.einsum("ir,jr,kr->ijk", features, *model.factors[1:])
    np.testing.assert_allclose(fitted.inverse_transform(features), means.reshape(60, -1))


@pytest.mark.parametrize("X", [FLAT, scipy.sparse.csr_array(FLAT), T.to_sparse(), T])
def test_every_form_of_the_samples_gives_the_same(fitted, X):
    features = PoissonCP(4, shape=(12, 10)).fit_transform(X)
    np.testing.assert_array_equal(features, fitted.transform(DENSE))


def test_on_a_matrix_it_fits_as_well_as_nmf():
    def objective(estimator):
        means = estimator.inverse_transform(estimator.fit_transform(FLAT))
        return means.sum() - xlogy(FLAT, means).sum()

    nmf = NMF(4, solver="mu", beta_loss="kullback-leibler", max_iter=2000, random_state=0)
    assert objective(PoissonCP(4)) <= objective(nmf)


def test_a_grid_search_finds_the_planted_rank():
    search = GridSearchCV(PoissonCP(shape=(12, 10)), {"n_components": [2, 3, 4, 8, 16]}, cv=3)
    assert search.fit(FLAT).best_params_ == {"n_components": 4}


def test_its_features_serve_a_classifier():
    classes = (TRUTH[1][0] * TRUTH[0]).argmax(axis=1) % 2
    pipeline = make_pipeline(PoissonCP(4), LogisticRegression(max_iter=1000))
    assert cross_val_score(pipeline, DENSE, classes, cv=3).mean() > 0.85


def test_an_event_where_the_model_has_none_and_an_empty_sample():
    estimator = PoissonCP(1).fit([[3, 1, 0], [6, 2, 0]])
    np.testing.assert_allclose(estimator.transform([[0, 0, 5], [0, 0, 0]]), [[5], [0]])
    assert -np.inf < estimator.score([[0, 0, 50]]) < estimator.score([[38, 12, 0]]) < 0


def test_a_labelled_tensor_is_matched_by_label():
    events = pd.DataFrame({"who": list("aaabb"), "what": list("xxxyy")})
    estimator = PoissonCP(2).fit(ptf.from_events(events, modes=["who", "what"]))
    new = pd.DataFrame({"who": list("ccd"), "what": list("yzy")})
    with pytest.warns(ptf.DataWarning, match="Dropped 1 events with labels"):
        features = estimator.transform(ptf.from_events(new, modes=["who", "what"]))
    np.testing.assert_allclose(features, [[0, 1], [0, 1]], atol=1e-6)


def test_a_pickle_names_no_private_module_but_the_models_loader(fitted):
    content = pickle.dumps(fitted)
    assert content.count(b"poissontf._") + content.count(b"features._") == 1
    np.testing.assert_array_equal(pickle.loads(content).transform(T), fitted.transform(T))


def test_bad_input_is_named(fitted):
    with pytest.raises(NotFittedError):
        _ = PoissonCP().components_
    with pytest.raises(ValueError, match="from_events"):
        PoissonCP().fit(ptf.datasets.departures())
    with pytest.raises(ValueError, match="n_components must be an integer"):
        PoissonCP(0).fit(FLAT)
    with pytest.raises(ValueError, match=r"shape is \(12, 11\)"):
        PoissonCP(shape=(12, 11)).fit(FLAT)
    with pytest.raises(ValueError, match=r"the fit had \(12, 10\)"):
        fitted.transform(DENSE[:, :, :9])
    with pytest.raises(ValueError, match="Negative values"):
        fitted.transform(-T.to_sparse())
    with pytest.raises(ValueError, match="each of the 4 components"):
        fitted.inverse_transform(np.ones((2, 3)))


def test_a_tensor_is_cross_validated_as_its_array_is():
    scores = [cross_val_score(PoissonCP(2), X, cv=3) for X in (T, DENSE)]
    np.testing.assert_allclose(*scores)
    np.testing.assert_array_equal(T[[7, 2]].to_dense(), DENSE[[7, 2]])
    assert T[[7, 2]].labels[0].tolist() == [7, 2]
    with pytest.raises(TypeError, match="first mode"):
        T[1, 2, 3]


def test_no_loading_is_invented_for_features_without_events():
    estimator = PoissonCP(2).fit([[3, 0, 0], [0, 2, 0]])
    with pytest.warns(ptf.DataWarning, match="first: number 1"):
        np.testing.assert_allclose(
            estimator.transform([[4, 0, 0], [0, 0, 5]]), [[4, 0], [0, 0]], atol=1e-6
        )
