"""The round trip: draw, export, record, save, load, draw more."""

import io
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import InvalidTestWarning, SpecificationWarning

import subsampling as ss
from subsampling._sampling.records import fingerprints
from subsampling.exceptions import AliasedWarning, DataError, SeparationWarning
from tests.labelling import simulated

FULL = simulated(n=6_000)[["y", "chance", "x1", "x2", "three"]].assign(
    patient=[f"P{k:05}" for k in range(6_000)], chart=np.arange(6_000) + 10**17
)
CHEAP = FULL.drop(columns=["y", "three"])


def model(data=CHEAP):
    return ss.logit("y ~ x1 + x2", data, proxies={"y": "chance"})


def labels(sample, on="patient", column="y"):
    return FULL.loc[sample.rows, [on, column]].sample(frac=1, random_state=0)


def reloaded(value):
    return pickle.loads(pickle.dumps(value))


@pytest.fixture(scope="module")
def sample():
    return model().draw(300, rng=0)


@pytest.mark.parametrize("on", ["patient", "chart"])
def test_a_study_goes_through_files_and_other_processes(sample, on):
    sheet = pd.read_csv(io.StringIO(sample.to_frame().to_csv())).merge(labels(sample, on))
    first = reloaded(sample).record(sheet[:100], on=on)
    first = reloaded(first).record(sheet[100:], on=on)
    both = reloaded(reloaded(model()).draw(400, after=reloaded(first)))
    assert len(both) == 700 and np.bincount(both.waves).tolist() == [0, 300, 400]
    assert_array_equal(both.rows[both.waves == 1], sample.rows)
    assert (both.probabilities[both.waves == 1] >= sample.probabilities).all()
    assert both.to_frame().y.notna().equals(both.to_frame().wave == 1)
    fit = model().fit_subsample(sample=both.record(labels(both, on), on=on))
    direct = model().draw(400, after=sample.record(FULL.loc[sample.rows, ["y"]]))
    direct = direct.record(FULL.loc[direct.rows, ["y"]])
    assert_allclose(fit.params, model().fit_subsample(sample=direct).params)
    assert "2 (300 + 400 rows)" in str(fit.summary()) == str(reloaded(fit).summary())
    assert FULL.patient[sample.rows[0]].encode() not in pickle.dumps(sample)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(patient=["Q7", *f.patient[1:]]), "'Q7'.*not in the sample"),
        (lambda f: pd.concat([f, f[:1].assign(y=9)]), "'P0.*more than once"),
        (lambda f: f.assign(patient=[None, *f.patient[1:]]), "blank"),
        (lambda f: f.assign(y=["?", *f.y[1:]]), r"has '\?' for 'P0"),
        (lambda f: f.rename(columns={"patient": "Patient"}), "no column 'patient'"),
        (lambda f: f[["patient"]], "no measured values"),
    ],
)
def test_a_faulty_sheet_is_named_and_changes_nothing(sample, change, message):
    before = pickle.dumps(sample)
    with pytest.raises(DataError, match=message):
        sample.record(change(labels(sample)), on="patient")
    assert pickle.dumps(sample) == before


def test_typing_by_hand_is_forgiven_and_a_later_value_wins(sample):
    clean = labels(sample)
    typed = pd.DataFrame({"patient": " " + clean.patient, "y": clean.y.map("{:.0f} ".format)})
    typed = pd.concat([typed, typed[:2], typed[:1].assign(y=""), pd.DataFrame({"y": [None]})])
    found = sample.record(clean.assign(y=5), "patient").record(typed, "patient")
    assert_allclose(
        model().fit_subsample(sample=found).params, model(FULL).fit_subsample(sample=sample).params
    )


def test_a_label_spelt_in_two_ways_is_named():
    classes = ss.mnlogit("three ~ x1", CHEAP, measured="three")
    sample = classes.draw(50, rng=0)
    sheet = labels(sample, column="three")
    sheet.iloc[0, 1] = sheet.iloc[0, 1].upper()
    with pytest.raises(DataError, match=sheet.iloc[0, 0]):
        sample.record(sheet, "patient")


@given(st.lists(st.integers(-(2**52), 2**52), min_size=1, max_size=8, unique=True))
def test_an_identifier_is_the_same_as_a_number_and_as_text(values):
    marks = fingerprints(pd.Series(values))
    assert len(set(marks)) == len(values)
    for typed in (map(float, values), map(" {:020}".format, values), map("{}.0".format, values)):
        assert_array_equal(fingerprints(pd.Series(list(typed))), marks)


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f[::-1].reset_index(drop=True),
        lambda f: f.assign(chance=f.chance**2),
        lambda f: f[1:],
    ],
)
def test_data_that_has_changed_is_refused(sample, change):
    sample = reloaded(sample.record(labels(sample), "patient"))
    with pytest.raises(DataError, match=r"changed or moved|same rows"):
        model(change(CHEAP)).fit_subsample(sample=sample)
    with pytest.raises(DataError, match=r"changed or moved|same rows"):
        model(change(CHEAP)).draw(10, after=sample)


def test_rows_that_do_not_come_back_are_an_error_or_reweighted(sample):
    partial = sample.record(labels(sample)[:200], "patient")
    with pytest.raises(DataError, match="'y', the response is missing in 100 of the 300"):
        model().fit_subsample(sample=partial)
    fit = model().fit_subsample(sample=partial, nonresponse="random")
    assert fit.sample.weights.sum() == pytest.approx(6_000) and "100 drawn" in str(fit.summary())
    with pytest.raises(DataError, match="wave 2"):
        model().fit_subsample(sample=model().draw(20, after=partial), nonresponse="random")


def test_later_waves_keep_the_seed_and_stop_at_the_last_row(sample):
    with pytest.raises(ValueError, match="first one's seed"):
        model().draw(10, after=sample, rng=1)
    with pytest.raises(ValueError, match="only 5,700"):
        model().draw(5_701, after=sample)
    fit = model(FULL).fit_subsample(sample=model().draw(5_700, after=sample, rng=0))
    assert_allclose(fit.params, ss.logit("y ~ x1 + x2", FULL).fit().params, rtol=1e-6)


@pytest.mark.parametrize("start", ["fixed", "waves", "draw", "found"])
def test_the_weights_undo_the_draw(start):
    data, scores = CHEAP[:40], np.linspace(1, 9, 40) ** 2
    plain, totals = ss.ols("y ~ 1", data, measured="y"), np.zeros(40)
    for seed in range(60):
        if start in ("fixed", "draw"):
            sample = ss.draw("~ 1", data, 12, scores, scheme="fixed", rng=seed)
        elif start == "waves":
            sample = plain.draw(12, scores, rng=seed)
        else:
            rows = np.random.default_rng(seed).permutation(40) < 12
            sample = ss.Sample.from_data({"y": np.where(rows, 1.0, np.nan)}, "y")
        assert len(sample) == 12
        if start != "fixed":
            sample = plain.draw(8, scores[::-1], after=sample, rng=seed)
        totals[sample.rows] += sample.weights / 60
    assert_allclose(totals.reshape(4, 10).mean(axis=1), 1, atol=0.35 if start == "fixed" else 0.12)


def test_rows_found_measured_are_said_to_be_assumed_random():
    data = FULL.assign(y=FULL.y.where(FULL.index % 10 == 0))
    text = " ".join(
        str(model(data).fit_subsample(sample=ss.Sample.from_data(data, "y")).summary()).split()
    )
    assert "assumed to be a simple random sample" in text and "cross-fit" in text
    with pytest.warns(SpecificationWarning, match="measured="):
        ss.logit("y ~ x1", data).fit_exact()
    with pytest.warns(SpecificationWarning, match="stand for 1,200"):
        ss.Sample.from_data(data.assign(p=0.5), "y", "p")
    with pytest.raises(DataError, match="above 0"):
        ss.Sample.from_data(data, "y", np.where(data.y.isna(), 0, 0.1))


@pytest.mark.parametrize("share", [0.7, 1.0])
def test_a_proxy_that_has_seen_the_labels_gives_itself_away(share):
    y = FULL.y.where(FULL.index % 10 == 0)
    data = FULL.assign(y=y, chance=(share * y + (1 - share) * FULL.chance).fillna(FULL.chance))
    with pytest.warns(SpecificationWarning, match="cross-fit"):
        model(data).fit_subsample(sample=ss.Sample.from_data(data, "y"))


def test_rows_found_with_known_probabilities_are_weighted_by_them():
    chances = np.where(FULL.chance > 0.5, 0.6, 0.1)
    data = FULL.assign(p=chances, y=FULL.y.where(np.random.default_rng(0).random(6_000) < chances))
    mean = ss.ols("y ~ 1", data, measured="y")
    sample = mean.draw(100, after=(found := ss.Sample.from_data(data, "y", "p")), rng=0)
    for each in (found, sample.record(labels(sample), "patient")):
        fit = mean.fit_subsample(sample=each)
        assert abs(fit.params.Intercept - FULL.y.mean()) < 3 * fit.bse_subsampling.Intercept


def test_rows_found_within_a_subset_stand_for_it():
    text = FULL.three.where((FULL.x1 > 0.5) & (FULL.index % 5 == 0), " ")
    share = ss.ols(
        "I(1 * (three == 'top')) ~ 1", FULL.assign(three=text), measured="three", subset="x1 > 0.5"
    )
    found = ss.Sample.from_data({"three": text}, "three")
    assert len(found) == (text != " ").sum()
    sample = share.draw(200, 1 + 4 * (FULL.three == "top"), after=found, rng=0)
    fit = share.fit_subsample(sample=sample.record(labels(sample, column="three"), "patient"))
    assert (
        abs(fit.params.Intercept - (FULL.three[FULL.x1 > 0.5] == "top").mean())
        < 3 * fit.bse.Intercept
    )


@pytest.mark.parametrize("on", ["patient", None])
def test_records_of_any_sample_do_not_follow_moved_rows(on):
    sample = ss.draw("~ 1", CHEAP, 100, rng=0)
    sample = reloaded(sample.record(labels(sample), on))
    with pytest.raises(DataError, match="changed or moved"):
        model(CHEAP.sort_values("x1", ignore_index=True)).fit_subsample(sample=sample)


def test_records_are_never_mixed_up_with_other_columns(sample):
    heavy = ss.ols("weight ~ x1", CHEAP, measured="weight")
    assert "weight" not in heavy.draw(20, rng=0).to_frame()
    partial, coded = (
        sample.record(labels(sample)[:50], "patient"),
        CHEAP.assign(y=CHEAP.chance.round()),
    )
    with pytest.raises(DataError, match="missing in 250"):
        model(coded).fit_subsample(sample=partial)
    with pytest.warns(SpecificationWarning, match="measured="):
        ss.logit("y ~ x1", coded).fit_subsample(sample=partial)
    with pytest.raises(DataError, match="in one way"):
        sample.record(labels(sample).assign(y=["yes"] * 200 + [0, 1] * 50), "patient")
    with pytest.raises(DataError, match="'Y'"):
        sample.record(labels(sample).rename(columns={"y": "Y"}), "patient")


def test_keys_of_several_columns_and_booleans_survive_a_file():
    keys = {"day": pd.Timestamp("2020-01-01") + pd.to_timedelta(FULL.index % 50, "D")}
    data = CHEAP.assign(**keys, post=(FULL.index // 50 + 9 * 10**18).astype(str)).set_index(
        ["day", "post"]
    )
    mean = ss.ols("y ~ 1", data, measured="y")
    sample = mean.draw(80, "uniform", rng=0)
    text = sample.to_frame().assign(y=FULL.y.to_numpy()[sample.rows] == 1).to_csv()
    sheet = pd.read_csv(io.StringIO(text))
    for found in (
        sample.record(sheet, ["day", "post"]),
        sample.record(sheet.set_index(["day", "post"])),
    ):
        assert mean.fit_subsample(sample=found).params.Intercept == pytest.approx(
            FULL.y[sample.rows].mean()
        )


def test_a_label_outside_the_datas_categories_is_named():
    blank = pd.Categorical([None] * 6_000, ["top", "middle", "low"])
    classes = ss.mnlogit("three ~ x1", CHEAP.assign(three=blank), measured="three")
    sample = classes.draw(90, rng=0)
    sample = sample.record(sheet := labels(sample, column="three"), "patient")
    assert (
        "Baseline Class:" in (text := str(classes.fit_subsample(sample=sample).summary()))
        and "three=top" not in text
    )
    with pytest.raises(DataError, match="'lwo'"):
        classes.fit_subsample(sample=sample.record(sheet[:1].assign(three="lwo"), "patient"))


def test_arrays_refuse_a_costly_predictor():
    sample = ss.draw("~ 1", CHEAP, 100, rng=0)
    x = np.c_[np.ones(6_000), FULL.x1.where(FULL.index.isin(sample.rows))]
    with pytest.raises(DataError, match="formula"):
        ss.OLS(FULL.x2.to_numpy(), x, missing="drop").fit_subsample(sample=sample)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("column", ["x1", "chance", "weight", "x2", "code"])
def test_a_changed_cheap_column_is_named_and_never_exported(column):
    data = CHEAP.assign(weight=FULL.x2**2, code=np.where(FULL.index % 2, "428.1", "250.5"))
    own = ss.logit("y ~ x1 + weight + code", data, proxies={"y": "chance"}, subset="x2 < 2")
    sample = own.draw(400, rng=0)
    sheet = pd.read_csv(io.StringIO(sample.to_frame().assign(y=FULL.y).to_csv()))
    plain = own.fit_subsample(sample=sample.record(sheet, "patient"))
    sheet.loc[3, column] += 1
    with pytest.warns(SpecificationWarning, match=f"'{column}'.*measured="):
        fit = own.fit_subsample(sample=reloaded(sample).record(sheet, "patient"))
    pd.testing.assert_frame_equal(fit.sample.to_frame(), plain.sample.to_frame())


def test_spaces_around_labels_in_the_data_make_no_classes():
    clean = FULL.three.where(FULL.index < 400)
    typed = clean.where(FULL.index % 7 > 0, clean + " ")
    fits = []
    for column in (clean, typed, typed.astype("category")):
        data = CHEAP.assign(three=column)
        found = ss.Sample.from_data(data, "three")
        fits.append(ss.ols("x1 ~ three", data, measured="three").fit_subsample(sample=found).params)
    for each in fits[1:]:
        pd.testing.assert_series_equal(each, fits[0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["x2", "body mass"])
def test_rows_that_cannot_be_drawn_are_named_before_any_is_measured(name):
    gaps = {name: FULL.x2.where(FULL.index % 25 > 0), "chance": FULL.chance.where(FULL.index > 9)}
    data, proxies = CHEAP.assign(**gaps), {"y": "chance"}
    own = ss.logit(f"y ~ x1 + Q('{name}')", data, proxies=proxies)
    with pytest.warns(SpecificationWarning, match=f"240 rows have gaps in '{name}' and"):
        sample = own.draw(100, rng=0)
    sample = own.draw(100, after=sample)
    sample = reloaded(sample.record(labels(sample), "patient"))
    with pytest.raises(DataError, match=f"gaps in '{name}'") as error:
        ss.ols("y ~ 1", data, proxies=proxies).fit_subsample(sample=sample)
    subset = re.search("subset='(.*?)'", str(error.value))[1]
    mean = ss.ols("y ~ 1", data, proxies=proxies, subset=subset)
    assert mean.fit_subsample(sample=sample).nobs == 5_760
    assert len(mean.draw(10, rng=0)) == 10


def test_every_wave_is_numbered_and_a_sheet_may_keep_the_number(sample):
    sheet = sample.to_frame().query("wave == 1")[["patient", "wave"]].assign(y=FULL.y)
    both = model().draw(50, after=sample.record(sheet, "patient"))
    listed = both.to_frame().query("wave == 2").patient
    loaded = reloaded(both)
    assert len(sheet) == 300 and len(listed) == 50
    assert CHEAP.iloc[loaded.rows[loaded.waves == 2]].patient.equals(listed)
    assert "wave" not in ss.draw("~ x1", CHEAP, 50, rng=0).to_frame()


def test_the_summary_gives_the_method_and_a_seed_that_repeats_the_draw():
    sample = model().draw(200, after=reloaded(model().draw(300)))
    sample = sample.record(labels(sample), "patient")
    text = str(model().fit_subsample(sample=sample).summary())
    seed = int(re.search(r"Seed \(rng\): +(\d+)", text)[1])
    assert_array_equal(model().draw(200, after=model().draw(300, rng=seed)).rows, sample.rows)
    assert "by priority sampling" in text


def test_the_summary_says_whether_the_weights_were_raked(sample):
    sample = sample.record(labels(sample), "patient")
    plain = ss.logit("y ~ x1 + x2", CHEAP, measured="y")
    for own, words in [(model(), "generalised raking"), (plain, "inverse")]:
        assert re.search(f"Weights: +{words}", str(own.fit_subsample(sample=sample).summary()))


def test_a_measured_fit_never_speaks_for_rows_that_it_has_not_seen(sample):
    sample = sample.record(labels(sample), "patient")
    is_drawn = FULL.index.isin(sample.rows)
    data = CHEAP.assign(unseen=1.0 * ~is_drawn, rare=(FULL.y == 0) & (FULL.index % 9 == 0))
    for term, kind in [("unseen", AliasedWarning), ("rare", SeparationWarning)]:
        with pytest.warns(kind, match="he measured rows.*further wave"):
            ss.logit(f"y ~ x1 + {term}", data, measured="y").fit_subsample(sample=sample)
    fit = model().fit_subsample(sample=sample)
    with pytest.raises(ValueError, match=r"wald_test_terms\.$"):
        fit.compare_lr_test(fit)
    with pytest.warns(InvalidTestWarning, match=r"wald_test_terms\.$"):
        assert fit.llf < 0
    (points,) = fit.plot_sample().axes[0].collections
    plt.close("all")
    assert len(points.get_offsets()) == 300


def test_errors_show_values_as_they_were_written(sample):
    with pytest.raises(TypeError, match=r"one column for 'y'.*Combine"):
        ss.logit("y ~ x1", CHEAP, proxies={"y": ["chance", "x2"]})
    data = CHEAP.assign(y=["Yes", *["yes", "no"] * 20, *[None] * 5_959])
    for own, shown in [(data[::-1], "0"), (data.set_index([data.index, data.index]), r"\(0, 0\)")]:
        with pytest.raises(DataError, match=f"'Yes' for {shown},"):
            model(own).fit_subsample(sample=ss.Sample.from_data(own, "y"))
    with pytest.raises(ValueError, match=r"got -3\.$"):
        model().draw(np.int64(-3))
