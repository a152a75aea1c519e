"""A device that takes leases by hand."""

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
