"""The user's own subclasses of `Method`."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from tests.support import capped


class Length(ss.methods.Method):
    def __init__(self, power=1):
        self.power = power

    def score(self, rows):
        return np.linalg.norm(rows.exog, axis=1) ** self.power


class Surprise(ss.methods.Method):
    uses_response = True

    def score(self, rows):
        return abs(rows.endog - rows.fittedvalues) + 0.01


def method_of(score):
    return type("Odd", (ss.methods.Method,), {"score": staticmethod(score)})()


def test_it_sees_the_columns_as_given(frame):
    data = frame.assign(x=(frame.x + 1e4).mask(frame.index % 7 == 0))
    model, usable = ss.wls("y ~ x + g", data, weights="w"), data.x.notna()
    scores = np.linalg.norm(model.exog, axis=1) * data.w[usable].to_numpy()
    assert_allclose(model.sampling_probabilities(400, Length())[usable], capped(scores, 400))


def test_it_sees_the_pilots_fitted_means(frame):
    found = ss.logit("event ~ x", frame).sampling_probabilities(400, Surprise(), pilot=[0.2, 0.5])
    scores = abs(frame.event - 1 / (1 + np.exp(-0.2 - 0.5 * frame.x))) + 0.01
    assert_allclose(found, capped(scores.to_numpy(), 400))


@pytest.mark.parametrize("method", [Length(), Surprise()])
def test_every_source_draws_the_same_rows(frame, tmp_path, method):
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=900)
    first, *others = (
        ss.ols("y ~ x + g", data).fit_subsample(400, method, rng=1)
        for data in (frame, tmp_path / "a.parquet", dd.from_pandas(frame, npartitions=3))
    )
    assert type(method).__name__ in str(first.summary())
    for other in others:
        assert_array_equal(other.sample.rows, first.sample.rows)


def test_in_compare_and_draw(frame):
    model, lengths = ss.ols("y ~ x", frame), np.hypot(1, frame.x.to_numpy())
    methods = {"one": Length(), "two": Length(2), "given": lengths**2}
    one, two, given = ss.compare(model, 200, methods, replications=3, rng=0).table.mse
    assert two == pytest.approx(given) != one
    study = ss.compare(model, 200, [Length(), Surprise()], replications=2, rng=0)
    assert list(study.table.method) == ["Length", "Surprise"]
    with pytest.raises(ValueError, match="label"):
        ss.compare(model, 200, [Length(), Length(2)])
    drawn, expected = (ss.draw("~ x", frame, 200, each, rng=0) for each in (Length(), lengths))
    assert_array_equal(drawn.rows, expected.rows)


def test_reading_the_response_must_be_declared_and_limits_the_weights(frame):
    model = ss.ols("y ~ x", frame)
    assert model.fit_subsample(300, Length(), weighting="count", rng=0).converged
    with pytest.raises(ValueError, match="would bias"):
        model.fit_subsample(300, Surprise(), weighting="count")
    with pytest.raises(ValueError, match="needs a response"):
        ss.draw("~ x", frame, 300, Surprise())
    with pytest.raises(ValueError, match="uses_response = True"):
        model.fit_subsample(300, method_of(lambda rows: rows.endog**2))


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda rows: rows.exog[:, 1], "positive and finite, but row"),
        (lambda rows: rows.exog, "a number for each row"),
        (lambda rows: rows.exog.__iadd__(1), "read-only"),
    ],
)
def test_bad_scores_are_refused(frame, score, message):
    with pytest.raises(ValueError, match=message):
        ss.ols("y ~ x", frame).fit_subsample(300, method_of(score))
