"""How soon one mount's work reaches the server and another mount, and what that costs it."""

import json
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from statistics import median

import click

from benchmark.disk import work_folder
from benchmark.inputs import Inputs, build_inputs
from benchmark.processes import Failed, progress, run
from benchmark.proxy import Proxy
from benchmark.report import JSON_OPTION, Figure, publish
from benchmark.vault import Vault, fresh_vault
from benchmark.workloads import EVERYDAY

_SAVES = 21
_ROUNDS = 3
_PATIENCE_SECONDS = 120
_COMMAND = sys.executable, "-m", "bvfs_server"


class Server:
    def __init__(self, env: dict[str, str], pid: int) -> None:
        self.env, self.pid, self._tenants = env, pid, 0
        self.url = env["BVFS_SERVER"]

    def new_tenant(self) -> dict[str, str]:
        """The environment of its owner's mounts."""
        self._tenants += 1
        create = "tenant", "create", f"t{self._tenants}", "--email", "owner@example.org", "--json"
        return {"BVFS_TOKEN": json.loads(run(*_COMMAND, *create, env=self.env).output)["token"]}


@contextmanager
def dev_server() -> Iterator[Server]:
    with work_folder() as work:
        process = subprocess.Popen(
            [*_COMMAND, "dev", "--dir", work, "--port", "0"], stdout=subprocess.DEVNULL
        )
        try:
            seconds_until(lambda: (work / "env").exists() or process.poll() is not None)
            if process.poll() is not None:
                raise Failed("`bvfs-server dev` did not start")
            lines = (shlex.split(line)[1] for line in (work / "env").read_text().splitlines())
            yield Server(dict(line.split("=", 1) for line in lines), process.pid)
        finally:
            process.terminate()
            process.wait()


def seconds_until(condition: Callable[[], bool]) -> float:
    began = time.perf_counter()
    while not condition():
        if time.perf_counter() > began + _PATIENCE_SECONDS:
            raise Failed(f"Nothing came of waiting {_PATIENCE_SECONDS} s")
        time.sleep(0.002)
    return time.perf_counter() - began


def _small_saves(server: Server) -> list[Figure]:
    options, env, waits = ("--server", server.url), server.new_tenant(), []
    with fresh_vault(*options, env=env) as one, fresh_vault(*options, env=env) as two:
        for count in range(_SAVES):
            (one.folder / "notes").write_text(text := f"save {count}")
            waits.append(seconds_until(partial(_holds, two.folder / "notes", text)))
            time.sleep(0.2)
    return [
        Figure("A small save shows on another mount (median)", median(waits), "s", ("under", 1))
    ]


def _holds(path: Path, text: str) -> bool:
    with suppress(FileNotFoundError):
        return path.read_text() == text
    return False


def _large_tree(server: Server) -> list[Figure]:
    inputs = build_inputs()
    options, env, files = ("--server", server.url), server.new_tenant(), inputs.count_files()
    with fresh_vault(*options, env=env) as one:
        inputs.shell(EVERYDAY["untar"].script, one.folder)
        pushed = one.sync()
    began = time.perf_counter()
    with fresh_vault(*options, env=env) as two:
        os.listdir(two.folder / "tree")
        usable = time.perf_counter() - began
        grep = inputs.shell(EVERYDAY["grep_cold"].script, two.folder).seconds
    return [
        Figure(f"A tree of {files:,} files is pushed, once written", pushed, "s", ("under", 20)),
        Figure("A new mount of it is usable", usable, "s", ("under", 3)),
        Figure("`grep -r` there, with nothing cached", grep, "s"),
    ]


def _local_speed() -> list[Figure]:
    """The workloads follow each other with no pause, so pushes run while they do."""
    inputs, embedded, replica = build_inputs(), [], []
    for _ in range(_ROUNDS):
        with fresh_vault() as vault:
            embedded.append(_work(vault, inputs))
        with (
            dev_server() as server,
            fresh_vault("--server", server.url, env=server.new_tenant()) as vault,
        ):
            replica.append(_work(vault, inputs))
        progress(f"Embedded {embedded[-1]:.1f} s, replica {replica[-1]:.1f} s")
    ratio = median(replica) / median(embedded)
    return [
        Figure("untar, ls, grep and rsync on an embedded vault", median(embedded), "s"),
        Figure("The same on a replica", median(replica), "s"),
        Figure("Their ratio", ratio, "x", ("at most", 1.25)),
    ]


def _work(vault: Vault, inputs: Inputs) -> float:
    inputs.drop_caches()
    scripts = (EVERYDAY[name].script for name in ("untar", "ls", "grep_warm", "rsync"))
    return sum(inputs.shell(script, vault.folder).seconds for script in scripts)


def _long_queues(server: Server) -> list[Figure]:
    short, long = _drain(server, 10_000), _drain(server, 100_000)
    return [
        Figure("Draining 10,000 offline operations", short, "s"),
        Figure("Draining 100,000", long, "s"),
        Figure("Their ratio", long / short, "x", ("at most", 13)),
    ]


def _drain(server: Server, operations: int) -> float:
    """Another mount makes a change meanwhile, so no provisional seq stays as it was."""
    env = server.new_tenant()
    with (
        Proxy(int(server.url.rpartition(":")[2])) as proxy,
        fresh_vault("--server", proxy.url, env=env) as away,
    ):
        proxy.go_offline()
        for count in range(operations // 2):  # Making a file and saving it are two.
            folder = away.folder / str(count // 1000)
            if count % 1000 == 0:
                folder.mkdir()
            (folder / str(count)).write_text(f"file {count}")
        with fresh_vault("--server", server.url, env=env) as other:
            (other.folder / "meanwhile").touch()
        proxy.heal()
        return away.sync()


def _on_a_new_server(part: Callable[[Server], list[Figure]]) -> list[Figure]:
    """A server goes on indexing what it was sent, which would slow whatever is timed next."""
    with dev_server() as server:
        return part(server)


PARTS: dict[str, Callable[[], list[Figure]]] = {
    "saves": partial(_on_a_new_server, _small_saves),
    "tree": partial(_on_a_new_server, _large_tree),
    "local": _local_speed,
    "queues": partial(_on_a_new_server, _long_queues),
}


@click.command(params=[JSON_OPTION])
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def command(parts: tuple[str, ...], json_file: Path | None) -> None:
    """Time replicas of a `bvfs-server dev` on this machine. Needs root. Default: all parts."""
    figures = []
    for part in parts or PARTS:
        progress(f"Measuring {part}")
        figures += PARTS[part]()
    publish(figures, json_file)
