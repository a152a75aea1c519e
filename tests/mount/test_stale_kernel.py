"""Programs that open a file while the kernel still has its size and pages from before a change."""

import fcntl
import mmap
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.mounts import Mount, environment, eventually
from tests.server.rest import Rest
from tests.servers import http_client

# Loaded by the daemon. It stops at a named point for as long as a file of that name exists.
PAUSES = """
import os, time, trio
from bvfs.mount import adapter, inodes

def pause(point):
    path = os.path.join(os.path.dirname(__file__), point)
    if os.path.exists(path):
        open(path + ".reached", "w").close()
        deadline = time.monotonic() + 60
        while os.path.exists(path) and time.monotonic() < deadline:
            time.sleep(0.01)

def invalidate(*arguments, real=inodes._invalidate):
    pause("telling")
    real(*arguments)

async def open_(self, inode, flags, caller, real=adapter.Adapter.open):
    if flags & os.O_APPEND:
        await trio.to_thread.run_sync(pause, "open")
    return await real(self, inode, flags, caller)

inodes._invalidate, adapter.Adapter.open = invalidate, open_
"""
OLD, LONGER, SHORTER = b"start\n", b"START\ntheirs\n", b"S\n"


@pytest.fixture
def rest(api, tenant):
    with http_client(api.url, tenant.token) as http:
        yield Rest(http)


@pytest.fixture
def pausing(folder):
    (hooks := folder / "hooks").mkdir()
    (hooks / "sitecustomize.py").write_text(PAUSES)

    @contextmanager
    def paused(point, work):
        """Run `work` up to the point, and to its end on leaving."""
        (hooks / point).touch()
        with ThreadPoolExecutor() as pool:
            try:
                done = pool.submit(work)
                eventually((hooks / f"{point}.reached").exists, point)
                yield
            finally:
                (hooks / point).unlink()
            done.result(60)
        (hooks / f"{point}.reached").unlink()

    def mount(made, *flags):
        plain = made.env
        made.env = {**(plain or {}), "PYTHONPATH": f"{hooks}:{environment()['PYTHONPATH']}"}
        made.mount(*flags).env = plain
        return made

    paused.mount = mount
    return paused


@pytest.fixture(params=["device", "command"])
def changing(request, pausing, folder):
    """A mount, and a way to save files behind its kernel's back that returns once that is told."""
    with Mount(folder / "here", folder / "here.vault") as here:
        if request.param == "command":
            pausing.mount(here)
            (source := folder / "source").mkdir()

            def save(files):
                for name, data in files.items():
                    (source / name).write_bytes(data)
                here.bvfs("put", *(source / name for name in files), here.path)

            yield here, save
            return
        api, tenant, rest = map(request.getfixturevalue, ("api", "tenant", "rest"))
        here.env = {"BVFS_TOKEN": tenant.token}
        pausing.mount(here, "--server", api.url)

        def save(files):
            for name, data in files.items():
                rest.put(name, data)
            here.sync()

        yield here, save
        here.umount()


def append(path):
    with open(path, "ab", 0) as file:
        file.write(b"mine\n")
        file.write(b"more\n")


def raw_append(path):
    """As a shell does it, with no `stat` or `lseek` that would refresh the size."""
    fd = os.open(path, os.O_WRONLY | os.O_APPEND)
    os.write(fd, b"mine\n")
    os.write(fd, b"more\n")
    os.close(fd)


def test_a_writer_starts_from_the_change_that_overtook_its_open(changing, pausing):
    here, save = changing

    def cached(name, data=OLD):
        (path := here.path / name).write_bytes(data)
        here.sync()
        assert path.stat().st_size == len(path.read_bytes())
        return path

    def expect(path, data):
        eventually(lambda: path.read_bytes() == data, f"the bytes of {path.name}")

    for theirs in LONGER, SHORTER:
        path = cached(f"told-{len(theirs)}")
        with pausing("open", lambda: raw_append(path)):  # noqa: B023
            save({path.name: theirs})
        expect(path, theirs + b"mine\nmore\n")

    for write in raw_append, append:
        path = cached(write.__name__)
        with pausing("telling", lambda: save({path.name: LONGER})):  # noqa: B023
            write(path)
        expect(path, LONGER + b"mine\nmore\n")

    path = cached("edited")
    with pausing("telling", lambda: save({path.name: OLD.upper()})), open(path, "r+b", 0) as file:
        os.pwrite(file.fileno(), file.read().replace(b"\n", b"!"), 0)
    expect(path, b"START!")

    # Other writes through a handle that appends stay where they were put.
    path = cached("mapped", b"")
    save({path.name: LONGER})
    with open(path, "a+b", 0) as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:1] = b"s"
        mapped.flush()
        fcntl.fcntl(file, fcntl.F_SETFL, 0)
        os.pwrite(file.fileno(), b"t", 1)
    expect(path, b"st" + LONGER[2:])
    assert not list(here.path.glob("*conflict*"))


def test_the_program_that_made_a_file_goes_on_after_another_device_saves_it(mount_replica, rest):
    here = mount_replica("here")
    with open(here.path / "log", "wb", 0) as log:
        log.write(b"one\n")
        here.sync()
        rest.put("log", b"theirs\n")
        here.sync()
        log.write(b"two\n")
    here.sync()
    assert sorted(path.read_bytes() for path in here.path.iterdir()) == [b"one\ntwo\n", b"theirs\n"]
