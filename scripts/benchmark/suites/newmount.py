"""How soon a new mount is usable, and what it has fetched by then, as the past grows."""

import os
import time
from pathlib import Path
from urllib.parse import urlsplit

import click

from benchmark.disk import work_folder
from benchmark.processes import Failed, progress
from benchmark.proxy import Proxy
from benchmark.report import JSON_OPTION, Figure, publish
from benchmark.suites.server import Server, dev_server
from benchmark.vault import Vault, fresh_vault

_PER_FOLDER = 100


def _save_all(writer: Vault, files: int, turn: int) -> None:
    """As most editors do, so that each save leaves a deleted node."""
    for number in range(files):
        folder = writer.folder / str(number // _PER_FOLDER)
        if not (turn or number % _PER_FOLDER):
            folder.mkdir()
        path = folder / f"file {number}"
        (written := folder / "new" if turn else path).write_text(f"{turn} {number}")
        if turn:
            os.replace(written, path)
    writer.sync()


def _new_mount(server: Server, env: dict[str, str], what: str, *options: str) -> list[Figure]:
    progress(f"Mounting {what}")
    with Proxy(urlsplit(server.url).port or 0) as proxy, work_folder() as work:
        vault = Vault(work, ("--server", proxy.url, *options), env)
        try:
            began = time.perf_counter()
            vault.pid = vault.ask("mount", vault.folder, "--vault", vault.path, *vault.options)[
                "pid"
            ]
            usable, fetched = time.perf_counter() - began, proxy.bytes_down
            file = vault.folder / ("" if options else "0") / "file 0"
            if not file.read_text().endswith(" 0"):
                raise Failed("The new mount does not show the tree")
            _, longest = vault.longest_wait("log", file)
            whole = time.perf_counter() - began
            vault.unmount()
        finally:
            vault.abandon()
    return [
        Figure(f"A new mount of {what} is usable", usable, "s"),
        Figure(f"Fetched by then, for {what}", fetched / 2**20, "MiB"),
        Figure(f"`log` has answered, for {what}", whole, "s"),
        Figure(f"The longest request meanwhile, for {what}", longest, "s"),
    ]


@click.command(params=[JSON_OPTION])
@click.option("--files", type=click.IntRange(1), default=5000, show_default=True)
@click.option("--saves", type=click.IntRange(2), default=6, show_default=True)
def command(files: int, saves: int, json_file: Path | None) -> None:
    """Mount a tenant whose files were saved once, and again after more saves of each."""
    with dev_server() as server:
        env = server.new_tenant()
        with fresh_vault("--server", server.url, env=env) as writer:
            _save_all(writer, files, 0)
            figures = _new_mount(server, env, f"{files:,} files saved once")
            for turn in range(1, saves):
                _save_all(writer, files, turn)
        figures += _new_mount(server, env, f"{files:,} files saved {saves} times")
        figures += _new_mount(server, env, "one folder of those", "--path", "0")
    publish(figures, json_file)
