"""R's recorded answers, for machines without R or without a recent enough package."""

import gzip
import json
from collections import defaultdict
from functools import cache
from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parents[1] / "data" / "r"


def _empty():
    return {"tables": {}, "cases": {}}


@cache
def _read(name):
    path = FOLDER / f"{name}.json.gz"
    return json.loads(gzip.decompress(path.read_bytes())) if path.exists() else _empty()


class Record:
    """Answers that R gave earlier."""

    kind = "replayed"

    def covers(self, case):
        return case.id in _read(case.function)["cases"]

    def versions(self, case):
        return _read(case.function)["cases"][case.id]["versions"]

    def table(self, case):
        return pd.DataFrame(_read(case.function)["tables"][case.data.name]["columns"])

    def answer(self, case):
        entry = _read(case.function)["cases"][case.id]
        if entry["digest"] != case.digest:
            raise LookupError(f"{case.id} has changed since R answered it. Run `make record`.")
        return entry["fields"]


def write(r, cases):
    """Ask R about every case that it can run. Recorded answers to the others are kept."""
    files, cases = defaultdict(_empty), [case for case in cases if not case.data.live_only]
    for case in cases:
        old, new, name = _read(case.function), files[case.function], case.data.name
        if r.covers(case):
            answer = {"digest": case.digest, "versions": r.versions(case), "fields": r.answer(case)}
            new["cases"][case.id] = answer
            new["tables"][name] = {"r": case.data.r, "columns": r.table(case).to_dict("list")}
        elif case.id in old["cases"]:
            new["cases"][case.id] = old["cases"][case.id]
            new["tables"].setdefault(name, old["tables"][name])
    for function, record in files.items():
        text = json.dumps(record, separators=(",", ":"))
        (FOLDER / f"{function}.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
    return sum(map(r.covers, cases))
