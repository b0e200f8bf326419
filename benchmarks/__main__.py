"""Runs each named benchmark in a process of its own, so that none inherits another's memory."""

import importlib
import subprocess
import sys

import click

from benchmarks import NAMES


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(NAMES))
@click.option("--small", is_flag=True, help="Only check that it runs; the figures mean nothing.")
def main(names: tuple[str, ...], small: bool) -> None:
    """Measure speed and accuracy. With no NAMES, everything. Use a quiet machine."""
    for name in names or NAMES:
        if small or len(names) == 1:
            importlib.import_module(f"benchmarks.{name}").run(small)
        else:
            subprocess.run([sys.executable, "-m", "benchmarks", name], check=True)


main()
