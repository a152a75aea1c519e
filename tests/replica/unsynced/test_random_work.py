"""The convergence simulation's users, with names that stay on their devices."""

import os
import random
from contextlib import AsyncExitStack
from types import SimpleNamespace

import pytest

from bvfs.catalog import scans
from bvfs.catalog.tables import unsynced
from bvfs.model.ids import ROOT
from bvfs.namespace import paths
from bvfs.replica.unsynced.border import Border
from tests.mounts import SCALE, SEED
from tests.replica import test_convergent
from tests.replica.test_convergent import User
from tests.replicas import converge, devices
from tests.server.images import Image


def nodes(device, *, stays):
    rows = device.rows
    found = paths.walk(rows, rows.node(ROOT))
    return {path: node for path, node in found if unsynced.has(rows, node.id) == stays}


@pytest.mark.parametrize("seed", range(SEED, SEED + int(2 * SCALE)))
async def test_convergent_but_for_what_stays(by_hand, api, tenant, tmp_path, monkeypatch, seed):
    rng, saved, given_up, users = random.Random(seed), set(), set(), []
    monkeypatch.setattr("bvfs.protocol.wire.PUSH_OPERATIONS", rng.choice([3, 20, 2000]))
    monkeypatch.setattr(os, "fdatasync", lambda _: None)
    monkeypatch.setattr(test_convergent, "NAMES", [b"a", b"b", b"node_modules", b".venv"])
    binned, empty = set(), Border._empty

    def empty_and_note(border, folder, by):
        """Only a folder that another device has deleted may take along what nobody gave up."""
        rows = border._tx
        inside = (node for _, node in paths.walk(rows, rows.node(folder)) if node.is_file)
        binned.update(rows.content(node).manifest for node in inside)
        empty(border, folder, by)

    monkeypatch.setattr(Border, "_empty", empty_and_note)
    async with AsyncExitStack() as stack:

        async def start(name):
            (device,) = await stack.enter_async_context(devices(tmp_path, api.url, name))
            users.append(User(device, SimpleNamespace(), rng, saved, given_up))

        for name in "one", "two":
            await start(name)
            await users[-1].device.mkdir(b"/.venv")  # Or else files may take all the names first.
            await users[-1].commit()
        copied_at, moments = rng.randrange(300), sorted(rng.sample(range(300), 2))
        for step in range(300):
            if step == moments[0]:
                image = Image(tenant)
            elif step == moments[1]:
                image.restore()
            user = rng.choice(users)
            await (user.copy_vault("copy") if step == copied_at else user.act())
            if step == copied_at:
                await start("copy")
            assert user.device.contradictions() == []
        everyone = [user.device for user in users]
        for user in users:
            user.device.network.offline = False
            while user.handles:
                await user.write_and_close()
            await user.commit()
            user.device.network.faults.clear()
        for device in everyone * 3:
            await device.sync()

        shared = [{p: n.id for p, n in nodes(each, stays=False).items()} for each in everyone]
        assert shared == shared[:1] * 3
        retained, in_sight = set(), set()
        for device in everyone:
            rows = device.rows
            retained |= {version.content.manifest for version in scans.versions(rows)}
            there = [node for _, node in paths.walk(rows, rows.node(ROOT))]
            in_sight |= {rows.content(node).manifest for node in there if node.is_file}
            await device.tree()  # It reads every file.
        assert any(unsynced.has_any(device.rows) for device in everyone)
        assert saved <= retained
        assert saved - given_up - binned <= in_sight

        await everyone[0].vault.configure("unsynced", (), add=False)
        for device in everyone:
            await device.sync()
        await converge(*everyone)
        assert not any(nodes(device, stays=True) for device in everyone)
