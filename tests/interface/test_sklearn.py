"""`SurvivalEstimator` keeps scikit-learn's conventions, and refuses what it cannot score."""

import numpy as np
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hazardry as hz
from hazardry.sklearn import SurvivalEstimator


@pytest.fixture
def rows(melanoma):
    shuffled = melanoma.sample(frac=1, random_state=0)
    return shuffled[["thickness", "ulcer"]], shuffled[["died", "years"]]


def cox():
    return SurvivalEstimator(hz.baselines.cox)


@pytest.mark.parametrize("time", [np.nan, -1.0, np.inf])
def test_a_score_refuses_impossible_times(rows, time):
    X, y = rows
    with pytest.raises(hz.DataError, match=r"Times in y must be finite and not negative: see row 7\b"):
        cox().fit(X, y).score(X, y.assign(years=y["years"].mask(y.index == 7, time)))


def test_a_weight_in_a_score_counts_as_so_many_rows(rows):
    X, y = rows
    estimator, weights = cox().fit(X, y), np.arange(len(X)) % 3
    copies = np.repeat(np.arange(len(X)), weights)
    assert estimator.score(X, y, weights) == pytest.approx(estimator.score(X.iloc[copies], y.iloc[copies]))
    for bad in (weights[1:], -weights):
        with pytest.raises(hz.DataError, match="sample_weight"):
            estimator.score(X, y, bad)


def test_a_refit_on_an_array_forgets_the_names_of_a_table(rows):
    X, y = rows
    for values in (X.to_numpy()[:, ::-1], X.to_numpy()[:, :1]):
        estimator = cox().fit(X, y).fit(values, y)
        assert not hasattr(estimator, "feature_names_in_")
        np.testing.assert_array_equal(estimator.predict(values), cox().fit(values, y).predict(values))


def test_metadata_routing_changes_no_score(rows):
    def scores():
        pipeline = make_pipeline(StandardScaler(), cox())
        search = GridSearchCV(pipeline, {"survivalestimator__terms": ["x0", "x1"]}, cv=2, error_score="raise")
        folds = cross_val_score(pipeline, *rows, cv=2, error_score="raise")
        return [pipeline.fit(*rows).score(*rows), *folds, search.fit(*rows).best_score_]

    with sklearn.config_context(enable_metadata_routing=True):
        routed = scores()
    assert routed == scores()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
@pytest.mark.parametrize("generator", [np.random.RandomState, np.random.default_rng])
def test_a_generator_seeds_the_fit(rows, generator):
    def prediction(state):
        return SurvivalEstimator(fit_options={"draws": 20}, random_state=state).fit(*rows).predict(rows[0])[0]

    shared = generator(1)
    assert prediction(generator(1)) == prediction(shared) != prediction(shared)
