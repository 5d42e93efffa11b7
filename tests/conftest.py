import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from tests import accuracy
from tests.reference import MissingDataError, data_folder
from tests.support import make_frame

os.environ.setdefault("MPLBACKEND", "Agg")
# The workers of `pytest -n` inherit this. Their BLAS threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries and the tests stay alive, so the garbage collector need not walk them again."""
    gc.freeze()


@pytest.fixture(scope="session")
def frame():
    return make_frame(6_000)


@pytest.fixture(scope="session")
def public_data():
    try:
        return data_folder()
    except MissingDataError as error:
        pytest.skip(str(error))


@pytest.fixture
def by_rounds():
    """Small data would be solved in memory. This sends it down the route that large data takes."""
    with accuracy.by_rounds():
        yield
