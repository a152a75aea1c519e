import stat
import time

import pytest

from bvfs.control.host import open_vault
from bvfs.folder.create import create_vault
from bvfs.folder.layout import VaultFolder
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Make
from bvfs.namespace import paths
from bvfs.namespace.plans.states import User
from tests.catalogs import TESTER


@pytest.mark.parametrize(("uid", "left"), [(0, 0o6755), (1000, 0o755)])
async def test_only_root_keeps_set_id_bits_as_it_appends(tmp_path, uid, left):
    create_vault(folder := VaultFolder(tmp_path / "vault"))
    make = Make(time.time_ns(), new_id(), ROOT, b"f", stat.S_IFREG | 0o6755, uid, uid)
    async with open_vault(folder) as vault:
        await vault.commands.apply([make], TESTER)
        await vault.append(b"/f", b"more", User(uid, uid), TESTER)
        node = paths.require(vault.rows, b"/f")
    assert (node.size, stat.S_IMODE(node.mode)) == (4, left)
