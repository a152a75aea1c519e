"""A vault on MinIO beside `rclone mount`, both through a proxy that delays each request."""

import json
import os
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import click

from benchmark.disk import MIB, work_folder
from benchmark.inputs import Inputs, build_inputs
from benchmark.processes import TIME_LIMIT_S, Failed, peak_memory, progress, run
from benchmark.proxy import Proxy
from benchmark.report import JSON_OPTION, Figure, publish
from benchmark.servers import Minio
from benchmark.targets import serving
from benchmark.vault import Vault, fresh_vault
from benchmark.workloads import WORKLOADS

DELAY_S = 0.03
READS = 3  # One takes only seconds, so it is the most disturbed.


class Client(ABC):
    """A file system on the bucket."""

    folder: Path

    @abstractmethod
    def sync(self) -> None:
        """Return once all that was written is in the bucket."""

    @abstractmethod
    def remount_cold(self) -> None:
        """Mount again, with no content on this machine."""


class Bvfs(Client):
    def __init__(self, vault: Vault) -> None:
        self.vault, self.folder = vault, vault.folder

    def sync(self) -> None:
        self.vault.sync()

    def remount_cold(self) -> None:
        self.vault.unmount()
        shutil.rmtree(self.vault.path / "cache")
        self.vault.mount()


class Rclone(Client):
    """With its full cache, and otherwise its defaults, except that it starts uploads at once."""

    def __init__(self, work: Path, bucket: str, env: dict[str, str], mounts: ExitStack) -> None:
        self.folder, self._work, self._mounts = work / "mount", work, mounts
        self._remote = f"minio:{bucket.removeprefix('s3://')}"
        (work / "rclone.conf").write_text(
            f"[minio]\ntype = s3\nprovider = Minio\nendpoint = {env['AWS_ENDPOINT_URL']}\n"
            f"access_key_id = {env['AWS_ACCESS_KEY_ID']}\n"
            f"secret_access_key = {env['AWS_SECRET_ACCESS_KEY']}\n"
        )
        self._mount()

    def _mount(self) -> None:
        command: list[str | Path] = [
            *("rclone", "mount", self._remote, self.folder, "--config", self._work / "rclone.conf"),
            *("--vfs-cache-mode", "full", "--cache-dir", self._work / "cache"),
            *("--vfs-write-back", "1ms"),  # At 0, each close would wait for its upload.
        ]
        self._mounts.enter_context(serving(self.folder, *command))

    def sync(self) -> None:
        give_up = time.monotonic() + TIME_LIMIT_S
        for record in (self._work / "cache/vfsMeta").rglob("*"):
            while record.is_file() and _is_dirty(record):
                if time.monotonic() > give_up:
                    raise Failed("rclone did not finish its uploads")
                time.sleep(0.05)

    def remount_cold(self) -> None:
        self._mounts.close()
        self.folder.rmdir()
        shutil.rmtree(self._work / "cache")
        self._mount()


def _is_dirty(record: Path) -> bool:
    try:
        return bool(json.loads(record.read_bytes())["Dirty"])
    except ValueError:  # It is being written.
        return True


@dataclass(frozen=True)
class Times:
    upload: float
    grep: float
    read: float
    grep_gets: int
    objects: int


@dataclass(frozen=True)
class Bench:
    inputs: Inputs
    tar: Path
    minio: Minio
    proxy: Proxy

    def measure(self, client: Client, bucket: str) -> Times:
        progress("Uploading the tree")
        start = time.perf_counter()
        self.inputs.shell(f'tar xmf "{self.tar}" --no-same-owner', client.folder)
        client.sync()
        upload, objects = time.perf_counter() - start, self.minio.count_objects(bucket)
        progress("A cold grep")
        grep = self.cold(client, WORKLOADS["grep_cold"].script)
        gets = self.proxy.requests["GET"]
        progress("A cold sequential read")
        self.inputs.shell(WORKLOADS["write"].script, client.folder)
        client.sync()
        read = median(self.cold(client, WORKLOADS["read_cold"].script) for _ in range(READS))
        return Times(upload, grep, read, gets, objects)

    def cold(self, client: Client, script: str) -> float:
        client.remount_cold()
        self.proxy.reset_counts()
        return self.inputs.shell(script, client.folder).seconds

    def bvfs(self) -> tuple[Times, list[Figure]]:
        bucket = self.minio.make_bucket("bvfs")
        with fresh_vault("--store", bucket, env=self.minio.environment(self.proxy.port)) as vault:
            times = self.measure(client := Bvfs(vault), bucket)
            reading = peak_memory(vault.pid) / MIB
            progress("4 KiB from a large file")
            self.inputs.shell("probe write-unique large 1024", vault.folder)
            vault.sync()
            writing = peak_memory(vault.pid) / MIB
            self.cold(client, "dd if=large of=/dev/null bs=4K count=1 skip=131072 status=none")
        fetched = self.proxy.bytes_down / MIB
        return times, [
            Figure("The tree makes", times.objects, "objects", ("at most", 100)),
            Figure("Its cold `grep -r` takes", times.grep_gets, "GETs", ("at most", 200)),
            Figure("4 KiB from the middle of 1 GiB fetches", fetched, "MiB", ("at most", 8)),
            Figure("The daemon's peak memory, reading", reading, "MiB", ("under", 512)),
            Figure("The same, after it has written 1 GiB too", writing, "MiB", ("under", 512)),
        ]

    def rclone(self) -> Times:
        bucket, env = self.minio.make_bucket("rclone"), self.minio.environment(self.proxy.port)
        with work_folder() as work, ExitStack() as mounts:
            return self.measure(Rclone(work, bucket, env, mounts), bucket)


@contextmanager
def _bench(inputs: Inputs, files: int) -> Iterator[Bench]:
    with work_folder() as work, Minio(work) as minio, Proxy(minio.port, DELAY_S) as proxy:
        found = run("find", "tree", "-type", "f", "-print0", cwd=inputs.folder).output
        (work / "names").write_bytes(os.fsencode("\0".join(found.split("\0")[:files])))
        run("tar", "cf", work / "tree.tar", "--null", "-T", work / "names", cwd=inputs.folder)
        yield Bench(inputs, work / "tree.tar", minio, proxy)


@click.command(params=[JSON_OPTION])
@click.option("--files", type=click.IntRange(1), help="Use only this many files of the tree.")
@click.option("--alone", is_flag=True, help="Leave out rclone, which takes most of the time.")
def command(files: int | None, alone: bool, json_file: Path | None) -> None:
    """Time uploads and cold reads on MinIO, 30 ms away, against `rclone mount`."""
    inputs = build_inputs(symlinks=False)  # S3 has none.
    files = min(inputs.count_files(), files or inputs.count_files())
    with _bench(inputs, files) as bench:
        ours, figures = bench.bvfs()
        theirs = None if alone else bench.rclone()
    for field, what, lead in (
        ("upload", f"Upload of {files:,} files", 10),
        ("grep", "Cold `grep -r`", 10),
        ("read", "Cold read of 512 MiB", 1),
    ):
        own, peers = getattr(ours, field), getattr(theirs, field, None)
        figures += [
            Figure(f"{what}, bvfs", own, "s"),
            Figure(f"{what}, rclone", peers, "s"),
            Figure(f"{what}, rclone / bvfs", peers and peers / own, "x", ("at least", lead)),
        ]
    publish(figures, json_file)
