import os
import stat
import time

import pytest

from bvfs.model.clock import SLACK
from bvfs.model.ids import ROOT
from bvfs.model.operations import SetAttrs


async def test_a_failed_step_does_not_free_the_number_of_a_nameless_file(vault):
    def fail_halfway(tx):
        tx.write("DELETE FROM spool")
        raise OSError

    await vault.settle()
    nameless = await vault.names.make_nameless(ROOT, stat.S_IFREG | 0o600, 0, 0, 0)
    handle = vault.files.open_new(nameless, os.O_RDWR, vault.by)
    await vault.settle()
    with pytest.raises(OSError):
        vault.parts.ledger.run(fail_halfway)
    await vault.write(b"/other", b"other")
    await vault.names.link(nameless.id, ROOT, b"named", vault.by)
    await vault.files.release(handle)
    assert vault.node(b"/named").inode == nameless.inode != vault.node(b"/other").inode
    assert await vault.check() == []


async def test_a_change_that_is_sure_leaves_the_database_alone(vault, monkeypatch):
    """Only the database can refuse a change that has passed its checks."""
    rows, promised = vault.parts.ledger.rows, []

    def sure(*_):
        promised.append(rows.seq)
        monkeypatch.setattr(rows, "database", None)

    names = [b"%d" % number for number in range(300)]
    for name in names:
        await vault.write(b"/" + name, name)
    await vault.names.set_xattr(vault.node(b"/0").id, b"user.a", b"b", vault.by)
    await vault.settle()
    for name in names:
        if name == b"100":
            rows.time += 2 * SLACK  # As if the clock had gone back.
        change = SetAttrs(time.time_ns(), vault.node(b"/" + name).id, 0o600, mtime=2**90)
        await vault.names.set_attrs(change, vault.by, sure)
        monkeypatch.undo()
        await vault.names.remove(ROOT, name, vault.by, folder=False, sure=sure)
        monkeypatch.undo()
    assert 500 < len(promised) < 600
    assert rows.listing(ROOT) == []
