"""Lin's adjustment, added outside the package by the recipe of docs/contributing.md."""

import numpy as np

import pairclust as pc
from pairclust.fitting.adjustments.refitting import RefitAdjustment


def fitted(x, y, weight):
    design = np.vstack([np.ones(len(y)), x]).T
    root = np.sqrt(weight)
    return design @ np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0]


class InEachArm(RefitAdjustment):
    through = "a linear regression in each arm"

    @classmethod
    def arm_levels(cls, people):
        weights = (people.weight / people.chance * (people.treated == arm) for arm in (0, 1))
        return [np.average(fitted(people.x, people.y, w), weights=people.weight) for w in weights]

    @classmethod
    def predicted(cls, x, y, weight, pair):
        return fitted(x, y, weight)


class EachArmATE(pc.PairedClusterATE):
    @classmethod
    def _resolve(cls, setup, options):
        return super()._resolve(setup, options | {"method": "aipw"}).adjusted_by(InEachArm)
