"""python -m validation record | page"""

import click

from validation import page, record
from validation.cases import CASES, DIVERGENCES
from validation.live import connect


@click.group()
def main():
    """Parity with R."""


@main.command("record")
@click.argument("functions", nargs=-1)
def record_answers(functions):
    """Record R's answer to every case that it can run: of FUNCTIONS, or else of all."""
    r = connect()
    if r is None:
        raise click.ClickException(
            "Only R writes the record. Install R, metafor, metadat and rpy2."
        )
    cases = [*CASES, *(divergence.case for divergence in DIVERGENCES)]
    asked = record.write(r, [case for case in cases if case.function in functions or not functions])
    click.echo(f"Recorded {asked} answers, with metafor {r.version('metafor')}.")


@main.command("page")
def write_page():
    """Run every case and write docs/parity.md."""
    sources = [source for source in (connect(), record.Record()) if source]
    if failed := page.write(sources, CASES, DIVERGENCES):
        raise click.ClickException(f"{failed} cases are outside their tolerance.")


main()
