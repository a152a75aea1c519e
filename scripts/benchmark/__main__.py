"""Gathers the suites into one command."""

import importlib
import pkgutil
import signal

import click

from benchmark import suites


@click.group()
def bench() -> None:
    """Measure bvfs. Tables go to stdout as Markdown, and progress to stderr.

    Inputs and mounts lie under $XDG_CACHE_HOME/bvfs-bench, so that is the disk under test.
    """


if __name__ == "__main__":
    for module in pkgutil.iter_modules(suites.__path__):
        suite = importlib.import_module(f"{suites.__name__}.{module.name}")
        bench.add_command(suite.command, module.name)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Unmount on the way out.
    bench(prog_name="scripts/bench")
