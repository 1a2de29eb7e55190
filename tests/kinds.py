"""Every row-level model, for the tests that run over them all."""

import numpy as np
import statsmodels.api as sm

import pairclust as pc
from tests.helpers import DESIGN


class Kind:
    """A model, with its formula spelt for any treatment term."""

    def __init__(self, cls, template="{y} ~ {treat}{more}", y="y", options=(), **own):
        self.cls, self.template, self.y, self.own = cls, template, y, own
        self.options = dict(options)

    def model(self, data, treat="treat", more=" + baseline", y=None, **keywords):
        formula = self.template.format(y=y or self.y, treat=treat, more=more)
        return self.cls.from_formula(formula, data, **(DESIGN | self.own | keywords))

    def __call__(self, *args, **keywords):
        return self.model(*args, **keywords).fit(**self.options)

    def arrays(self, data, convert=np.asarray):
        iv = self.cls is pc.PairedClusterIV
        exog = sm.add_constant(data[["took_up" if iv else "treat", "baseline"]])
        arrays = [convert(a) for a in (data[self.y], exog, *[data["treat"]] * iv)]
        design = {key: convert(data[name]) for key, name in DESIGN.items()}
        return self.cls(*arrays, **design, **self.own).fit(**self.options)


KINDS = {
    "ate": Kind(pc.PairedClusterATE, options={"method": "arithmetic"}),
    "aipw": Kind(pc.PairedClusterATE),
    "regression": Kind(pc.PairedClusterATE, options={"method": "regression"}),
    "mixed": Kind(pc.PairedClusterATE, options={"method": "mixed"}),
    "family": Kind(pc.PairedClusterATE, y="event", family=sm.families.Binomial()),
    "quantile": Kind(pc.PairedClusterQuantile),
    "iv": Kind(pc.PairedClusterIV, "{y} ~ [took_up ~ {treat}]{more}"),
    "calibrated": Kind(pc.CalibratedPairedCluster),
    "logit": Kind(pc.CalibratedPairedCluster, y="event", family=sm.families.Binomial()),
    "tmle": Kind(pc.PairedClusterTMLE),
    "two-stage": Kind(pc.PairedClusterTwoStage),
}


def labelled(data, control, treated):
    return data.assign(treat=np.where(data["treat"] == 1, treated, control))
