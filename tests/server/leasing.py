"""A device that takes leases by hand."""

import time
from concurrent.futures import ThreadPoolExecutor

from bvfs.model.ids import new_id
from bvfs.protocol import leases
from tests.server.clients import Device


class Lessee(Device):
    def ask(self, token, path, *, shared=False, group=False, wait=0, is_try=False):
        own = self.id, self.welcome.epoch, b""
        return self.call(leases.TAKE, *own, token, path, not shared, group, wait, is_try)

    def take(self, path, **options):
        """The token of a lease that it is granted."""
        token = new_id()
        assert self.ask(token, path, **options).is_granted
        return token

    def keep(self, *held, heard=(), busy=(), wait=0):
        return self.call(leases.KEEP, self.id, self.welcome.epoch, b"", held, heard, busy, wait)

    def release(self, *tokens):
        self.call(leases.RELEASE, self.id, b"", tokens)


def lapse(tenant, token, days=0):
    """As if its device had been silent for as long as a lease lasts, and then so many days."""
    sql = "UPDATE lease SET lapses = now() - ? * interval '1 day' WHERE token = ?"
    tenant.server.pool.query(tenant.id, sql, days, token)


def count_together(*devices, turns=5):
    """They take turns at one lease, which no two may have at once."""
    inside, counted = [], []

    def count(device):
        for _ in range(turns):
            token = device.take(b"/count", wait=30)
            inside.append(device)
            time.sleep(0.005)
            assert inside == [device]
            counted.append(inside.pop())
            if len(counted) < turns:  # Then all the others still have turns to take.
                began = time.monotonic()
                assert device.keep(token, wait=30).wanted == (token,)
                assert time.monotonic() - began < 9, "Only the end of its wait woke the holder"
            device.release(token)

    with ThreadPoolExecutor(len(devices)) as threads:
        list(threads.map(count, devices))
    assert len(counted) == turns * len(devices)
