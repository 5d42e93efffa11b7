"""A real cluster of two worker processes, on loopback."""

import os
import signal

import dask
import dask.dataframe as dd
import numpy as np
import patsy
import pytest
import statsmodels.formula.api as smf
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from subsampling.exceptions import DataError
from tests.support import BINOMIAL, assert_same_params, fit_all, make_frame

FORMULA = "event ~ g + x + bs(z, df=4) + cr(w, df=3, constraints='center')"


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def fits(data):
    quick = ss.glm(FORMULA, data, family=BINOMIAL).fit_subsample(600, rng=0)
    return quick, quick.refine()


def assert_same_fits(found, expected):
    assert_array_equal(found[0].sample.rows, expected[0].sample.rows)
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one.params, other.params, rtol=1e-7)
        assert_allclose(one.bse, other.bse, rtol=1e-7)


def test_the_cluster_gives_the_same_fit(client, tmp_path):
    frame = make_frame(30_000)
    dd.from_pandas(frame, npartitions=11).to_parquet(tmp_path)
    data = dd.read_parquet(tmp_path)
    # After a filter, Dask no longer knows the partitions' lengths.
    assert_same_fits(fits(data[data.f > 1]), fits(frame[frame.f > 1]))


def test_contrasts_stay_on_the_client(client, frame):
    coding = patsy.Sum("u")  # noqa: F841
    formula = "y ~ C(g, Treatment('b')) + C(h, coding) + C(f, Poly, levels=[3, 2, 1])"
    model = ss.ols(formula, dd.from_pandas(frame, npartitions=3), subset="z > 0.2")
    assert_same_params(fit_all(model), smf.ols(formula, frame[frame.z > 0.2]).fit().params)


def test_blocks_are_encoded_on_the_workers(client, frame):
    design = ss.ols("y ~ x", dd.from_pandas(frame, npartitions=4))._design
    run = ss._run.Run()
    assert os.getpid() not in design.reduce("", lambda block: {os.getpid()}, set.union, run)


def test_a_bad_row_is_named_from_a_worker(client, frame):
    data = dd.from_pandas(frame.assign(x=frame.x.mask(frame.index >= 4_444, np.inf)), npartitions=6)
    with pytest.raises(DataError, match="row 4444 "):
        ss.ols("y ~ x", data).fit_subsample(100)


def deadly(frame, folder):
    """The frame in three partitions, and a file that counts down the reads until a worker dies."""
    fuse, size = folder / "fuse", len(frame) // 3

    def partition(number):
        if number == 2 and fuse.exists():
            if reads_left := int(fuse.read_text()):
                fuse.write_text(str(reads_left - 1))
            else:
                fuse.unlink()
                os.kill(os.getpid(), signal.SIGKILL)
        return frame[size * number : size * (number + 1)]

    return dd.from_map(partition, range(3), meta=frame[:0]), fuse


def test_killing_a_worker_does_not_change_the_answer(client, frame, tmp_path):
    data, fuse = deadly(frame, tmp_path)
    model = ss.glm(FORMULA, data, family=BINOMIAL)
    fuse.write_text("0")
    quick = model.fit_subsample(600, rng=0)
    assert not fuse.exists()
    assert_same_fits((quick, quick.refine()), fits(frame))


@pytest.mark.parametrize("absorb", [None, ["cluster", "h"]], ids=["sampled", "absorbed"])
def test_killing_a_worker_midway_through_fit_fast(client, frame, tmp_path, by_rounds, absorb):
    data, fuse = deadly(frame, tmp_path)
    with dask.config.set(scheduler="threads"):
        model = ss.logit("event ~ g + x", data, absorb=absorb)
        expected = model.fit_fast()
    assert expected.bse_subsampling.any() == (absorb is None)
    fuse.write_text("1")
    found = model.fit_fast()
    assert not fuse.exists()
    assert_array_equal(found.params, expected.params)
    assert_array_equal(found.bse, expected.bse)
