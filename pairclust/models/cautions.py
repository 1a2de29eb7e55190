"""Notes for the situations in which an interval is known to cover too seldom."""


def two_level(*a):
    return []


def design_based(*a, **k):
    return []


def calibrated(*a, **k):
    return []


def targeted(*a, **k):
    return []


def complier(*a, **k):
    return []
