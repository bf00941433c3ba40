import pytest

import metafuse as mf


@pytest.fixture
def bcg():
    """The BCG trials, with log risk ratios."""
    return mf.escalc(mf.datasets.load("bcg"), "RR", ai="tpos", bi="tneg", ci="cpos", di="cneg")


@pytest.fixture
def catheters():
    return mf.datasets.load("catheters")
