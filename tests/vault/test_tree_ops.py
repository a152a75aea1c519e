import os
import stat

import pytest

from bvfs.model.ids import ROOT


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
