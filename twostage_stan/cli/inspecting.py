"""The commands that look and change nothing: doctor and compare."""

import click


@click.command()
def doctor() -> int:
    """Say which Stan is used, and what is missing."""
    from twostage_stan.toolchain import describe

    description = describe()
    click.echo(str(description))
    return 1 if description.problems else 0


@click.command()
@click.argument("a")
@click.argument("b")
def compare(a: str, b: str) -> None:
    """Set the runs in folders A and B side by side: their agreement and their speed."""
    from twostage_stan.results.comparison import compare

    click.echo(str(compare(a, b)))


COMMANDS = [doctor, compare]
