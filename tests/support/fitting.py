"""One fit with the `DrMAD` callback."""

from lightning_drmad import L2, DrMAD


def tuned(case, reverse, declared=None):
    drmad = DrMAD(declared or {"l2": L2(init=0.05)}, reverse=reverse)
    case.fit(drmad)
    return drmad
