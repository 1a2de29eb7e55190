"""One result of every kind. ``python -m tests.results`` saves them under a new format version."""

import pickle
import warnings

import statsmodels.api as sm

import pairclust as pc
from pairclust.models.saving import FORMAT_VERSION, PROTOCOL
from tests.helpers import DATA, ate, calibrated, clinics, iv, tmle

MAKERS = {
    "ate": lambda d: ate(d, population="population").fit("CATE"),
    "adjusted": lambda d: ate(d, "y ~ treat + C(region)").fit(),
    "ratio": lambda d: ate(d, "visits ~ treat").fit(scale="ratio"),
    "iv": lambda d: iv(d).fit(),
    "calibrated": lambda d: calibrated(d).fit(),
    "probit": lambda d: calibrated(
        d, "event ~ treat + age", family=sm.families.Binomial(sm.families.links.Probit())
    ).fit(),
    "tmle": lambda d: tmle(d).fit(select=True),
    "meta": lambda d: calibrated(d).fit().meta_analysis(),
    "bayes": lambda d: ate(d).fit().meta_analysis("bayes"),
    "subgroups": lambda d: ate(d).fit().subgroups("female"),
    "moderators": lambda d: ate(d).fit().moderators("pair"),
    "joint": lambda d: pc.joint({"score": ate(d).fit(), "complier": iv(d).fit()}),
}


def saved_path(version):
    return DATA / f"results_format_{version}.pickle"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with saved_path(FORMAT_VERSION).open("xb") as file:
        pickle.dump({name: make(clinics()) for name, make in MAKERS.items()}, file, PROTOCOL)
