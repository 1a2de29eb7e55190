import matplotlib
import matplotlib.pyplot as plt
import pytest

from tests import helpers

matplotlib.use("Agg")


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
