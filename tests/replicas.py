"""Replicas of a real server: with no mount, on a network that fails on demand; and mounted."""

import os
import time
from contextlib import ExitStack, asynccontextmanager

import httpx
import pytest
import trio

from benchmark.proxy import Proxy
from bvfs.catalog.invariants import contradictions
from bvfs.control.host import open_vault
from bvfs.folder import settings
from bvfs.folder.layout import VaultFolder
from bvfs.namespace import paths
from bvfs.namespace.plans.pruning import Policy, planning
from bvfs.protocol import wire
from bvfs.replica.create import join
from bvfs.replica.rounds import Rounds
from tests.mounts import Mount
from tests.vaults import Driver


class Network(httpx.BaseTransport):
    """`faults` maps the end of a path to what befalls the next request for it."""

    FAULTS = ("lose the request", "lose the reply", "repeat", "delay")

    def __init__(self):
        self._real = httpx.HTTPTransport()
        self.offline = False
        self.faults = {}
        self.delayed = []
        self.uploaded = 0

    def handle_request(self, request):
        request.read()
        fault = self.faults.pop(request.url.path.rpartition("/")[2], None)
        if fault == "delay":
            self.delayed.append(request)
        if self.offline or fault in ("lose the request", "delay"):
            raise httpx.ConnectError("the network is down")
        if request.method == "PUT":
            self.uploaded += len(request.content)
        elif request.url.path.endswith(wire.PUSH.path):
            self.uploaded += sum(map(len, wire.read(wire.Push, request.content).chunks))
        if fault:
            self._real.handle_request(request).read()
        if fault == "lose the reply":
            raise httpx.ReadError("the reply was lost")
        return self._real.handle_request(request)

    def deliver_delayed(self):
        while self.delayed:
            self._real.handle_request(self.delayed.pop()).read()


class Device(Driver):
    """It talks to the server only when it is told to."""

    def __init__(self, folder, nursery):
        self.folder, self._nursery, self.network = folder, nursery, Network()

    async def start(self):
        super().__init__(await self._nursery.start(self._run))
        self.remote.peer.client._http = httpx.Client(transport=self.network)
        return self

    async def _run(self, task_status):
        self._ended = trio.Event()
        with trio.CancelScope() as self._scope, self.folder.held():
            async with open_vault(self.folder) as vault:
                task_status.started(vault)
                await trio.sleep_forever()
        self._ended.set()

    async def kill(self):
        """End with no last commit."""
        self._scope.cancel()
        await self._ended.wait()

    async def crash(self):
        await self.kill()
        await self.start()

    async def sync(self):
        await self.vault.sync(60)

    async def pull(self):
        """Rebase on the server's changes, pushing nothing."""

        async def nothing():
            pass

        await self.remote.rounds._wait_for(nothing)

    async def forget(self, path=b"/", **policy):
        """Prune as the command does."""
        await self.sync()
        with planning(self.rows, path, Policy(**policy)) as plan:
            await self.apply(*plan.operations(time.time_ns()))
            await self.remote.tidy(wire.Tidy.after(plan, self.rows.head()))
        await self.sync()

    async def save(self, path, data, way="in place"):
        await SAVES[way](self, path, data)

    async def tree(self):
        """Each path with its bytes, or None for a folder."""
        await self.commits.settle(open_files=False)
        found = list(paths.walk(self.rows, self.rows.node(self.remote.top)))[1:]
        return {p: await self.read(b"/" + p) if n.is_file else None for p, n in found}

    def contradictions(self):
        return list(contradictions(self.rows, with_chunks=False))


async def _by_rename(device, path, data):
    temporary = paths.join(paths.split(path)[0], b"tmp" + os.urandom(4).hex().encode())
    await device.write(temporary, data)
    await device.move(temporary, path)


async def _by_unlink(device, path, data):
    if device.node(path):
        await device.remove(path)
    await device.write(path, data)


async def _with_backup(device, path, data):
    if device.node(path):
        await device.move(path, path + b"~")
    await device.write(path, data)


async def _with_passing_backup(device, path, data):
    existed = device.node(path)
    await _with_backup(device, path, data)
    if existed:
        await device.remove(path + b"~")


async def _by_two_renames(device, path, data):
    """Neither passing name tells whose it is."""
    new, old = (paths.join(paths.split(path)[0], os.urandom(4).hex().encode()) for _ in "12")
    await device.write(new, data)
    if existed := device.node(path):
        await device.move(path, old)
    await device.move(new, path)
    if existed:
        await device.remove(old)


SAVES = {
    "in place": Device.write,
    "sed": _by_rename,
    "git": _by_unlink,
    "vim": _with_passing_backup,
    "emacs": _with_backup,
    "word": _by_two_renames,
}


@asynccontextmanager
async def devices(folder, url, *names):
    async with trio.open_nursery() as nursery:
        started = []
        for name in names:
            vault = VaultFolder(folder / name)
            if not vault.is_vault():
                join(vault, settings.fresh()._replace(store=url, name=name))
            started.append(await Device(vault, nursery).start())
        yield started
        for device in started:
            assert device.contradictions() == []
            await device.kill()


async def converge(*all_devices):
    """Sync in this order until all have everything. Returns the tree that all then show."""
    for device in (*all_devices, *all_devices[:-1]):
        await device.sync()
    first, *others = [await device.tree() for device in all_devices]
    for other in others:
        assert other == first
    return first


def start_no_rounds(monkeypatch):
    for loop in "run", "listen":
        monkeypatch.setattr(Rounds, loop, lambda _: trio.sleep_forever())


@pytest.fixture
def by_hand(tenant, monkeypatch):
    """Replicas in this process use the token of `tenant`, and start no rounds of their own."""
    monkeypatch.setenv("BVFS_TOKEN", tenant.token)
    start_no_rounds(monkeypatch)


@pytest.fixture
async def pair(by_hand, api, tmp_path):
    """Two `Device`s of one tenant, named `one` and `two`."""
    async with devices(tmp_path, api.url, "one", "two") as both:
        yield both


@pytest.fixture
def network(api):
    with Proxy(int(api.url.rpartition(":")[2])) as proxy:
        yield proxy


@pytest.fixture
def mount_replica(api, tenant, folder):
    """Mounts a replica of `tenant` under a device's name. Afterwards each must pass `check`."""
    with ExitStack() as stack:

        def mount(name, *flags, url=api.url, token=tenant.token):
            made = Mount(folder / name, folder / f"{name}.vault", env={"BVFS_TOKEN": token})
            return stack.enter_context(made).mount("--server", url, "--device", name, *flags)

        yield mount
