import os
import socket
import stat
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from bvfs.content.pack import pack_key
from bvfs.control import frames
from bvfs.control.session import open_session
from bvfs.folder.create import create_vault
from bvfs.folder.layout import VaultFolder
from bvfs.folder.settings import fresh
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Make, Unlink
from bvfs.namespace import paths
from bvfs.stores.folder import FolderStore
from bvfs.vault.write.spools import Spools
from tests.mounts import MIB, noise
from tests.vaults import fill


def make(name, content=None):
    return Make(time.time_ns(), new_id(), ROOT, name, stat.S_IFREG | 0o644, 0, 0, content=content)


@pytest.fixture
def unheld(tmp_path):
    create_vault(folder := VaultFolder(tmp_path / ("a long path " * 12)))
    return folder


def test_sessions_share_a_vault_that_is_not_mounted(unheld):
    with open_session(unheld) as first, open_session(unheld) as second:
        first.apply([make(b"a", first.store([(0, b"one"), (9 * MIB, noise(0, 9 * MIB))]))])
        second.apply([make(b"b")])
        content = second.rows.content(paths.require(second.rows, b"/a"))
        data = b"".join(second.reader.stream(content))
        assert data == b"one".ljust(9 * MIB, b"\0") + noise(0, 9 * MIB)
        assert content.allocated == 9 * MIB + 3
    with unheld.held():
        assert os.listdir(unheld.outbox) == []


def test_reading_does_not_hold_the_vault(unheld):
    with open_session(unheld) as session:
        assert session.settle() == 1
        with unheld.held():
            assert session.writers() == set()


@pytest.mark.parametrize("junk", [b"\xff" * 4, b"\0\0\0\1\xc1", frames.frame((1, "__init__", ()))])
def test_a_bad_request_does_not_end_the_service(unheld, junk):
    with open_session(unheld) as session:
        session.holder()
        with socket.socket(socket.AF_UNIX) as raw, frames.address(unheld) as address:
            raw.connect(address)
            raw.sendall(junk)
            raw.settimeout(20)
            raw.recv(100)
        assert session.apply([make(b"a")]) == 2


def test_a_change_shows_at_once_through_the_mount_but_spares_open_files(mount):
    assert not (mount.path / "new").exists()
    with open_session(VaultFolder(mount.vault)) as session, open(mount.path / "held", "w"):
        session.apply([make(b"new", session.store([(0, b"text")]))])
        assert (mount.path / "new").read_text() == "text"
        held = paths.require(session.rows, b"/held")
        with pytest.raises(BvfsError, match="/held is open for writing"):
            session.apply([Unlink(time.time_ns(), held.id, ROOT, b"held")])


@pytest.mark.parametrize("call", [("configure", "retention", "9d"), ("append", b"/f", b"x")])
def test_two_vaults_in_one_process_do_not_wait_for_each_other(tmp_path, monkeypatch, call):
    both, change, seal = threading.Barrier(2, timeout=30), VaultFolder.change_setting, Spools.seal

    def change_together(*arguments):
        both.wait()
        change(*arguments)

    async def seal_together(*arguments):
        both.wait()
        await seal(*arguments)

    def use(name):
        create_vault(folder := VaultFolder(tmp_path / name))
        with open_session(folder) as session:
            session.apply([make(b"f")])
            session.holder().call(*call)

    monkeypatch.setattr(VaultFolder, "change_setting", change_together)
    monkeypatch.setattr(Spools, "seal", seal_together)
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(use, ["one", "other"]))
    assert not both.broken


@pytest.mark.parametrize("call", [("sync", None), ("outcome",)])
def test_a_command_that_stops_waiting_lets_go_of_the_vault(tmp_path, call):
    store = tmp_path / "store"
    create_vault(folder := VaultFolder(tmp_path / "vault"), fresh()._replace(store=store.as_uri()))
    store.rename(tmp_path / "unplugged")
    with open_session(folder) as session:
        session.holder().want_checkpoint()
        session.holder().send(*call)
    with folder.held():
        assert not folder.socket.exists()


@pytest.mark.parametrize("method", ["pin", "chunk", "read_object"])
def test_a_command_that_gives_up_a_download_lets_go_of_the_vault(tmp_path, monkeypatch, method):
    folder, url = VaultFolder(tmp_path / "vault"), (tmp_path / "store").as_uri()
    trio.run(fill, folder.path, url, {b"/file": noise(1, MIB)})
    began, released, ended = threading.Event(), threading.Event(), threading.Event()

    def stall(store, key, *span):
        if key == wanted:
            began.set()
            released.wait(30)
            ended.set()
        return read(store, key, *span)

    with open_session(folder) as session:
        content = session.rows.content(paths.require(session.rows, b"/file"))
        chunk = next(iter(session.reader.runs(content))).chunk
        wanted = pack_key(session.reader.locate(chunk)[0].pack)
        read = FolderStore.read
        monkeypatch.setattr(FolderStore, "read", stall)
        arguments = {"pin": [b"/file"], "chunk": [chunk, False], "read_object": [wanted, 0, 1]}
        session.holder().send(method, *arguments[method])
        assert began.wait(30)
    assert not ended.is_set()
    released.set()
