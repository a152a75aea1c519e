"""Many devices of many tenants, saving at once through two API processes."""

import errno
import os
import stat
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from statistics import median, quantiles
from typing import TypeVar

import click

from benchmark.disk import work_folder
from benchmark.processes import Failed, progress, run
from benchmark.report import JSON_OPTION, Figure, publish
from benchmark.suites.server import dev_server
from bvfs.client.server_client import ServerClient
from bvfs.content import manifest
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, NodeId, new_id
from bvfs.model.operations import Make, encode
from bvfs.model.records import Content
from bvfs.protocol import wire
from bvfs.stores.protocol import StoreUnavailable
from bvfs_server.db.pool import Pool
from bvfs_server.dev.processes import free_port, start_api
from bvfs_server.services.accounts import tenants
from bvfs_server.services.server import CODING
from bvfs_server.settings import Settings

T = TypeVar("T")
_FILE_BYTES = 4096
_TRIES = 5
_LONE_SAVES = 21


class Device:
    """It speaks as a mount does, but keeps no catalog, so that the server gets the processor."""

    def __init__(self, client: ServerClient) -> None:
        self._client, self._id = client, new_id()
        hello = wire.Hello(wire.FORMAT, self._id, "load", b"/", 0)
        self._epoch, self._cursor = client.call(wire.HELLO, hello).epoch, 0
        self.acknowledged: set[NodeId] = set()
        self.seen: set[NodeId] = set()
        self._number = 0
        self._receipt = self._small = b""
        self.saves: list[float] = []
        self.retries = 0

    def work(self, seconds: float) -> None:
        """It saves at least once. The times of earlier work are dropped."""
        end = time.perf_counter() + seconds
        self.saves = []
        while not self.saves or time.perf_counter() < end:
            self.save()

    def save(self) -> None:
        """The push carries the bytes, and its reply the first page of the pull."""
        began, data = time.perf_counter(), os.urandom(_FILE_BYTES)
        made, self._number = _new_file(CODING.digest(data)), self._number + 1
        sent = wire.Sent(1, encode(made), None, None, False, None)
        push = wire.Push(self._id, self._epoch, self._number, (sent,), (), chunks=(data,))
        push = push._replace(receipt=self._receipt, pull=self._next_pull())
        pushed = self._retried(partial(self._client.call, wire.PUSH, push))
        if refusal := pushed.outcomes[-1].refusal:
            raise Failed(f"A save was refused: {refusal.cause}")
        self.saves.append(time.perf_counter() - began)
        self.acknowledged.add(made.node)
        self.pull(pushed.page)

    def pull(self, page: wire.Pulled | None = None) -> None:
        while True:
            page = page or self._retried(partial(self._client.call, wire.PULL, self._next_pull()))
            self._cursor, self._small = page.seq, page.small
            self._receipt = page.receipt or self._receipt
            for table, columns, rows in page.batches:
                if table == "version":
                    self.seen.update(row[columns.index("node")] for row in rows)
            if page.seq == page.head:
                return
            page = None

    def _next_pull(self) -> wire.Pull:
        pull = wire.Pull(self._id, self._epoch, self._cursor, self._cursor, 0)
        return pull._replace(receipt=self._receipt, small=self._small)

    def _retried(self, request: Callable[[], T]) -> T:
        for _ in range(_TRIES - 1):
            try:
                return request()
            except BvfsError as error:
                if not isinstance(error, StoreUnavailable) and error.errno != errno.EAGAIN:
                    raise
                self.retries += 1
        return request()


def _new_file(chunk: bytes) -> Make:
    root, _ = manifest.build([manifest.Run(chunk, 0, _FILE_BYTES)], CODING.digest)
    content, node = Content(root, _FILE_BYTES, _FILE_BYTES, chunk), new_id()
    name, mode = node.hex().encode(), stat.S_IFREG | 0o644
    return Make(time.time_ns(), node, ROOT, name, mode, 0, 0, content=content)


def _load(teams: list[list[Device]], seconds: float) -> list[Figure]:
    devices = [device for team in teams for device in team]
    with ThreadPoolExecutor(len(devices)) as threads:
        list(threads.map(lambda device: device.work(0), devices))  # Connections open meanwhile.
        began = time.perf_counter()
        list(threads.map(lambda device: device.work(seconds), devices))
        elapsed = time.perf_counter() - began
        list(threads.map(Device.pull, devices))
    lost = {node for team in teams for a in team for b in team for node in a.acknowledged - b.seen}
    saves = [each for device in devices for each in device.saves]
    slowest = quantiles(saves, n=100, method="inclusive")[-1]
    return [
        Figure(f"Commits, by {len(devices)} devices of {len(teams)} tenants", len(saves), ""),
        Figure("Commits a second", len(saves) / elapsed, "/s"),
        Figure("A whole save, with its upload (median)", median(saves), "s"),
        Figure("A whole save, with its upload (99th percentile)", slowest, "s"),
        Figure("Requests that had to be repeated", sum(each.retries for each in devices), ""),
        Figure("Acknowledged changes that a device lacks", len(lost), "", ("at most", 0)),
    ]


def _alone(device: Device) -> list[Figure]:
    """Under the load, a save's time is mostly its wait behind all the others."""
    for _ in range(_LONE_SAVES):
        device.save()
    took = median(device.saves[-_LONE_SAVES:])
    return [Figure("A whole save, with no other device at work (median)", took, "s")]


@click.command(params=[JSON_OPTION])
@click.option("--tenants", "count", type=click.IntRange(1), default=20, show_default=True)
@click.option("--devices", type=click.IntRange(2), default=10, help="Of each tenant. Default: 10.")
@click.option("--seconds", type=click.IntRange(1), default=40, show_default=True)
def command(count: int, devices: int, seconds: int, json_file: Path | None) -> None:
    """Load a `bvfs-server dev` and a second API process. No device pauses between its saves."""
    with dev_server() as server, work_folder() as work, ExitStack() as stack:
        settings = Settings(server.env["BVFS_DATABASE_URL"], server.env["BVFS_STORE_URL"])
        stack.callback(start_api(settings, work / "api.log", port := free_port()).stop)
        pool, teams = stack.enter_context(closing(Pool(settings.database_url))), []
        for number in range(count):
            _, token = tenants.create(pool, f"load{number}", "owner@example.org")
            urls = server.url, f"http://127.0.0.1:{port}"
            clients = [stack.enter_context(closing(ServerClient(url, token))) for url in urls]
            teams.append([Device(clients[each % 2]) for each in range(devices)])
        progress(f"Saving for {seconds} s")
        figures = _load(teams, seconds)
        figures += _alone(teams[0][0])
        progress("Checking every tenant")
        run(sys.executable, "-m", "bvfs_server", "check", "--data", env=server.env)
    publish(figures, json_file)
