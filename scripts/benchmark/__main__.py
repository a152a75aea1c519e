"""Gathers the suites into one command."""

import importlib
import pkgutil
import signal
import time

import click

from benchmark import suites
from benchmark.processes import progress, stolen_seconds


class Suites(click.Group):
    """Only the suite that runs is imported, since `beside` runs it with another release's code."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [module.name for module in pkgutil.iter_modules(suites.__path__)]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        found: click.Command = importlib.import_module(f"{suites.__name__}.{cmd_name}").command
        return found


@click.group(cls=Suites)
def bench() -> None:
    """Measure bvfs. Tables go to stdout as Markdown, and progress to stderr.

    Inputs and mounts lie under $XDG_CACHE_HOME/bvfs-bench, so that is the disk under test.
    """
    began, stolen = time.monotonic(), stolen_seconds()

    @click.get_current_context().call_on_close
    def tell_of_noise() -> None:
        share = (stolen_seconds() - stolen) / (time.monotonic() - began)
        progress(f"Other virtual machines took {share:.0%} of a core meanwhile.")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Unmount on the way out.
    bench(prog_name="scripts/bench")
