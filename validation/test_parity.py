"""Every case against R: live where R can run it, and against R's record everywhere."""

import pytest

from validation.case import differences
from validation.cases import CASES, DIVERGENCES
from validation.live import connect, version_key
from validation.record import Record
from validation.tables import METADAT, NOT_USED

LIVE, RECORD = connect(), Record()
SOURCES = [source for source in (LIVE, RECORD) if source]


@pytest.mark.parametrize(
    ("case", "r"),
    [
        pytest.param(case, r, id=f"{r.kind}:{case.id}")
        for case in CASES
        for r in SOURCES
        if r.covers(case)
    ],
)
def test_parity(case, r):
    found = differences(case.ours(r.table(case)), r.answer(case))
    assert found, "R reported nothing to compare"
    assert {name: gap for name, gap in found.items() if gap > case.tolerance} == {}


@pytest.mark.parametrize("divergence", DIVERGENCES, ids=lambda divergence: divergence.title)
def test_metafuse_is_right_where_r_is_not(divergence):
    ours, theirs, truth = divergence.answers(RECORD)
    assert max(differences(ours, truth).values()) <= divergence.case.tolerance
    assert max(differences(theirs, truth).values()) > divergence.case.tolerance


def test_cases_have_distinct_names():
    cases = [*CASES, *(divergence.case for divergence in DIVERGENCES)]
    assert len({case.id for case in cases}) == len(cases)
    assert len({case.data.name for case in cases}) == len({case.data.r for case in cases})


def test_every_case_is_recorded_unless_its_table_may_not_be():
    assert [case.id for case in CASES if not (RECORD.covers(case) or case.data.live_only)] == []


@pytest.mark.skipif(not LIVE, reason="R is not installed")
def test_every_metadat_table_is_used_or_has_a_reason_not_to_be():
    if version_key(LIVE.version("metadat"))[:2] > (1, 7):
        pytest.skip("this metadat is newer than the list of its tables")
    installed = set(LIVE.names("data(package='metadat')$results[, 'Item']"))
    assert installed - {table.source for table in METADAT} - NOT_USED.keys() == set()


def test_a_wrong_answer_is_noticed():
    theirs = {"estimate": [1.0], "unit.estimate": [0.1], "pval": [1e-20], "k": [3, 4], "R2": [5.0]}
    ours = {"estimate": 1 + 1e-9, "pval": 2e-20, "k": [3], "R2": float("nan")}
    assert all(gap > 1e-10 for gap in differences(ours, theirs).values())
