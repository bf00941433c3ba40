"""Says at the end of a test run how R's answers were obtained."""

from collections import Counter


def pytest_terminal_summary(terminalreporter):
    reports = [r for outcome in ("passed", "failed") for r in terminalreporter.getreports(outcome)]
    kinds = Counter(
        report.nodeid.partition("test_parity[")[2].partition(":")[0] for report in reports
    )
    if kinds["live"] or kinds["replayed"]:
        absent = "" if kinds["live"] else " (they need R, rpy2, metafor and metadat)"
        terminalreporter.write_line(
            f"Parity with R: {kinds['live']} cases ran live{absent}; "
            f"{kinds['replayed']} replayed from R's recorded answers in data/r."
        )
