"""Writes docs/parity.md from a run of every case."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from validation.case import differences

PAGE = Path(__file__).parents[1] / "docs" / "parity.md"
HEAD = """\
# Parity with R

`make parity` generates this page. [Validation](validation.md) explains the method.

A difference is relative to the number's size, or to the data's scale if the number is smaller.
A case ran live if R had the packages for it, and was otherwise replayed from R's recorded answer.
"""


@dataclass
class Tally:
    """The cases of one function at one tolerance."""

    kinds: Counter = field(default_factory=Counter)
    tables: set = field(default_factory=set)
    worst: tuple = (0.0, "")
    failed: int = 0

    def add(self, case, r):
        found = differences(case.ours(r.table(case)), r.answer(case))
        name = max(found, key=found.get)
        self.kinds[r.kind] += 1
        self.tables.add(case.data.name)
        self.worst = max(self.worst, (found[name], f"`{name}` on {case.data.name}"))
        self.failed += found[name] > case.tolerance


def write(sources, cases, divergences):
    """Run each case on the first source that has it. Returns how many failed."""
    tallies, versions = defaultdict(Tally), defaultdict(set)
    for case in cases:
        if r := next((source for source in sources if source.covers(case)), None):
            tallies[case.function, case.tolerance].add(case, r)
            versions[r.kind].update(r.versions(case).items())
    ran = [
        f"- {kind.capitalize()}: " + ", ".join(map(" ".join, sorted(found))) + "."
        for kind, found in versions.items()
    ]
    sections = [HEAD, *ran, "", *_table(tallies), "", "## Named divergences", ""]
    sections += [line for item in divergences for line in _divergence(item, sources[-1])]
    PAGE.write_text("\n".join(sections), encoding="utf-8")
    return sum(tally.failed for tally in tallies.values())


def _table(tallies):
    yield "| Function | Tables | Live | Replayed | Failed | Tolerance | Worst difference | Where |"
    yield "|---|--:|--:|--:|--:|--:|--:|---|"
    for (function, tolerance), t in sorted(tallies.items()):
        counts = len(t.tables), t.kinds["live"], t.kinds["replayed"], t.failed
        cells = f"`{function}`", *counts, f"{tolerance:.0e}", f"{t.worst[0]:.1e}", t.worst[1]
        yield "| " + " | ".join(map(str, cells)) + " |"


def _divergence(divergence, record):
    ours, theirs, truth = divergence.answers(record)
    versions = record.versions(divergence.case)
    package = next(iter(divergence.case.needs))
    yield from (
        f"### {divergence.title} (`{divergence.case.function}`)",
        "",
        divergence.explanation,
        "",
    )
    yield f"| | {package} {versions[package]} | metafuse | Independent calculation |"
    yield "|---|--:|--:|--:|"
    for name in [name for name in truth if not name.startswith("unit.")]:
        values = (np.ravel(np.asarray(side[name], dtype=float)) for side in (theirs, ours, truth))
        shown = (", ".join(f"{x:.9g}".replace("nan", "none") for x in side) for side in values)
        yield f"| `{name}` | " + " | ".join(shown) + " |"
    yield ""
