import gc

import matplotlib
import matplotlib.pyplot as plt
import pytest
from threadpoolctl import threadpool_limits

import pairclust as pc
from tests import helpers
from tests.kinds import KINDS

matplotlib.use("Agg")


def pytest_collection_finish():
    # The imported libraries stay to the end, so no collection of garbage need walk through them.
    gc.freeze()
    # The matrices are small, and threads would only get in the way of the other test process.
    threadpool_limits(1)


@pytest.fixture
def clinics():
    return helpers.clinics()


@pytest.fixture
def villages():
    return helpers.villages()


@pytest.fixture
def districts():
    return helpers.districts()


@pytest.fixture
def cohort():
    return helpers.cohort()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(params=KINDS)
def fit(request):
    return KINDS[request.param]


@pytest.fixture
def even():
    return pc.datasets.simulate_trial(12, 15, rng=5)
