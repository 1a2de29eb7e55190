"""Published figures."""

import pandas as pd


def guided_care() -> pd.DataFrame:
    """Return the seven pairs of clinical practices of the Guided Care trial.

    The outcome is the physical component of the SF-36. The figures are those of Table 1 of Wu,
    Frangakis, Louis and Scharfstein (Biometrics, 2014), rounded as published, so an effect may
    differ from the difference of its means by 0.1. The paper reports control minus treated;
    here effects are treated minus control.

    Returns
    -------
    DataFrame
        By pair: ``n_control`` and ``n_treated``, then ``mean_control``, ``mean_treated``,
        ``effect`` and ``se``, each prefixed with ``crude_`` and with ``calibrated_``.
    """
    columns = {
        "n_control": [17, 16, 42, 23, 52, 23, 28],
        "n_treated": [38, 44, 43, 33, 42, 31, 43],
        "crude_mean_control": [36.4, 36.5, 39.6, 39.1, 39.7, 33.8, 39.6],
        "crude_mean_treated": [37.3, 36.6, 39.3, 35.3, 35.2, 36.4, 40.9],
        "crude_effect": [0.8, 0.1, -0.3, -3.8, -4.5, 2.6, 1.3],
        "crude_se": [2.7, 2.6, 2.0, 2.7, 2.1, 2.6, 2.2],
        "calibrated_mean_control": [37.6, 38.8, 39.5, 38.0, 38.7, 35.5, 40.9],
        "calibrated_mean_treated": [36.7, 35.8, 39.4, 36.0, 36.4, 35.1, 40.0],
        "calibrated_effect": [-0.9, -3.0, -0.1, -1.9, -2.3, -0.5, -0.8],
        "calibrated_se": [2.1, 2.4, 1.5, 2.0, 1.7, 2.2, 1.7],
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(1, 8, name="pair"))


def mwanza() -> pd.DataFrame:
    """Return the HIV infections in the six pairs of communities of the Mwanza trial.

    The trial improved the treatment of sexually transmitted diseases in rural Tanzania (Grosskurth
    and colleagues, Lancet, 1995). The counts were not copied from its printed table. They agree
    with the paper's arm totals (48 of 4,149 and 82 of 4,400), and with the twelve risks and the
    interval (0.42 to 0.76) in a public course's analysis of the trial's file.

    Returns
    -------
    DataFrame
        By community: ``pair``, ``arm``, the new infections as ``events``, and the ``n`` people at
        risk who were followed up.
    """
    return pd.DataFrame(
        {
            "pair": [1, 2, 3, 4, 5, 6] * 2,
            "arm": ["intervention"] * 6 + ["control"] * 6,
            "events": [5, 4, 17, 13, 4, 5, 10, 7, 20, 23, 12, 10],
            "n": [568, 766, 650, 734, 732, 699, 702, 833, 630, 760, 782, 693],
        }
    )
