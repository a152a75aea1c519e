"""What one commit costs the server while the tenant's other devices only listen."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import click

from benchmark.processes import cpu_seconds, progress
from benchmark.report import JSON_OPTION, Figure, publish
from benchmark.suites.server import dev_server, seconds_until
from benchmark.vault import Vault, fresh_vault

_WARMING_COMMITS = 10
_PAUSE_SECONDS = 1  # So that all which follows from one commit ends before the next.


def _commit(writer: Vault, listeners: list[Vault], numbers: range) -> None:
    for number in numbers:
        (writer.folder / str(number)).write_text(f"save {number}")
        for each in listeners:
            seconds_until((each.folder / str(number)).exists)
        time.sleep(_PAUSE_SECONDS)


def _cost(pid: int, work: Callable[[], None]) -> tuple[float, float]:
    """The CPU seconds of the whole server meanwhile, and the seconds that passed."""
    used, began = cpu_seconds(pid), time.perf_counter()
    work()
    return cpu_seconds(pid) - used, time.perf_counter() - began


@click.command(params=[JSON_OPTION])
@click.option("--idle", type=click.IntRange(1), default=19, show_default=True)
@click.option("--commits", type=click.IntRange(1), default=20, show_default=True)
def command(idle: int, commits: int, json_file: Path | None) -> None:
    """Save small files in one mount while others rest. Counts the API, workers and engines."""
    with dev_server() as server, ExitStack() as stack:
        mount = partial(fresh_vault, "--server", server.url, env=server.new_tenant())
        progress(f"Mounting {idle + 1} devices")
        writer, *listeners = (stack.enter_context(mount()) for _ in range(idle + 1))
        _commit(writer, listeners, range(-_WARMING_COMMITS, 0))
        progress(f"Making {commits} commits")
        used, seconds = _cost(server.pid, partial(_commit, writer, listeners, range(commits)))
        resting, _ = _cost(server.pid, partial(time.sleep, seconds))
    figures = [
        Figure(f"The server's CPU for a commit with {idle} idle devices", used / commits, "s"),
        Figure("What it uses in the same time with no commit", resting / commits, "s"),
        Figure("What the commit adds", (used - resting) / commits, "s"),
    ]
    publish(figures, json_file)
