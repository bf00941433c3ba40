"""R's recorded answers, for machines without R or without a recent enough package."""

import gzip
import json
from collections import defaultdict
from functools import cache
from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parents[1] / "data" / "r"


@cache
def _read(name):
    path = FOLDER / f"{name}.json.gz"
    return json.loads(gzip.decompress(path.read_bytes())) if path.exists() else {}


class Record:
    """Answers that R gave earlier."""

    kind = "replayed"

    def covers(self, case):
        return case.id in _read(case.function)

    def versions(self, case):
        return _read(case.function)[case.id]["versions"]

    def table(self, data):
        return pd.DataFrame(_read("tables")[data.name]["columns"])

    def answer(self, case):
        entry = _read(case.function)[case.id]
        if entry["digest"] != case.digest:
            raise LookupError(f"{case.id} has changed since R answered it. Run `make record`.")
        return entry["fields"]


def write(r, cases):
    """Ask R about every case that it can run. Recorded answers to the others are kept."""
    files = defaultdict(dict)
    for case in cases:
        if r.covers(case):
            entry = {"digest": case.digest, "versions": r.versions(case), "fields": r.answer(case)}
            source = {name: r.version(name) for name in case.data.needs}
            table = {
                "r": case.data.r,
                "versions": source,
                "columns": r.table(case.data).to_dict("list"),
            }
            files[case.function][case.id], files["tables"][case.data.name] = entry, table
        elif Record().covers(case):
            files[case.function][case.id] = _read(case.function)[case.id]
            files["tables"].setdefault(case.data.name, _read("tables")[case.data.name])
    for name, entries in files.items():
        text = json.dumps(entries, separators=(",", ":"))
        (FOLDER / f"{name}.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
    return sum(map(r.covers, cases))
