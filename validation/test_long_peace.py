"""The long peace (Cunen and Hjort 2021, appendix B), on the Correlates of War interstate wars.

The table is not distributed with metafuse: METAFUSE_SHARED_DATA names the folder that holds it.
"""

import pandas as pd
import pytest

from metafuse import cd

KOREA, VIETNAM = pd.Timestamp("1950-06-24"), pd.Timestamp("1965-02-07")


@pytest.fixture(scope="module")
def peace(published):
    wars = pd.read_csv(published / "cow_interstate_wars.csv")
    deaths = wars.battle_deaths.clip(lower=1001)
    return cd.change_point(wars, values=deaths, times="onset", model="battle-deaths", rng=1)


def test_the_profile_is_highest_after_vietnam_and_korea(peace):
    assert peace.estimate == VIETNAM
    assert peace.loglik(KOREA) == pytest.approx(-0.12, abs=0.005)
    assert peace.to_frame().nlargest(2, "loglik").x.tolist() == [VIETNAM, KOREA]


def test_the_curve_has_the_papers_likely_years_and_gaps(peace):
    curve = peace.to_frame()
    assert len(curve) == 95 - 2 * 10 + 1
    assert {1939, 1950, 1965} <= set(curve.x[curve.cc <= 0.5].dt.year)
    assert len(peace.confidence_set(0.5)) > 1
