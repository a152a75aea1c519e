"""What a replica makes of a store's answers to signed URLs."""

from dataclasses import replace

import pytest

from bvfs.client.server_store import stored_copies
from bvfs.model.errors import BvfsError, Damaged
from bvfs.stores.urls import open_store
from bvfs_server.services.server import Server
from tests.mounts import MIB, noise
from tests.replicas import devices
from tests.servers import new_tenant, running_api
from tests.stores.relay import error, relaying

REFUSALS = {
    "403 AccessDenied": error(403, "AccessDenied"),
    "400 ExpiredToken": error(400, "ExpiredToken"),
    "301 PermanentRedirect": error(301, "PermanentRedirect"),
    "307": (307, [("Location", "/elsewhere")], b""),
    "404 NoSuchBucket": error(404, "NoSuchBucket"),
    "404 to": (404, [], b"<html>No route</html>"),
    "not from a store": (200, [], b"<html>Log in</html>"),
}


async def test_only_a_true_absence_is_a_missing_pack(
    by_hand, server, bucket, tmp_path, monkeypatch
):
    def answer_urls(*answers):
        left = list(answers)
        relay.habit = lambda each: left.pop() if left and "X-Amz-Signature" in each.path else None

    with (
        relaying(bucket, monkeypatch) as relay,
        Server(replace(server.settings, store_url=bucket.url)) as on_bucket,
        new_tenant(on_bucket) as tenant,
        running_api(on_bucket.settings, tmp_path) as api,
    ):
        monkeypatch.setenv("BVFS_TOKEN", tenant.token)
        async with devices(tmp_path, api.url, "one", "two") as (one, two):
            await one.write(b"/f", data := noise(1, 6 * MIB))
            await one.sync()
            await two.sync()
            reading, suspected = two.vault.reading, []
            reading.reader.on_damage = suspected.append
            for told, answer in REFUSALS.items():
                answer_urls(*[answer] * 100)
                with pytest.raises(BvfsError, match=told) as raised:
                    await two.read(b"/f")
                assert not isinstance(raised.value, Damaged) and not suspected
            (pack,) = (store := open_store(bucket.url)).list(f"{tenant.id}/packs/")
            sound = store.read(pack.key)
            answer_urls()
            store.delete(pack.key)
            with pytest.raises(Damaged, match="missing from the store"):
                await two.read(b"/f")
            store.put(pack.key, sound)
            answer_urls(REFUSALS["403 AccessDenied"])
            assert await two.read(b"/f") == data
            answer_urls(REFUSALS["403 AccessDenied"])
            chunk = next(iter(reading.reader.runs(two.rows.content(two.node(b"/f"))))).chunk
            assert [copy.chunk for copy, _ in stored_copies(reading.store, [chunk])] == [chunk]
