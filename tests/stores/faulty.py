"""Any store, made unreliable in a way that a seed replays."""

import random
import threading
import time
from collections import Counter

from bvfs.stores.protocol import StoreUnavailable


class FaultyStore:
    """Each keyword is the chance of that fault in a request, and may be changed at any time.

    `fail`: the request has no effect. `stall`: it first waits for up to
    `stall_seconds`. `lose_reply`: a change works, and is reported as failed. `cut`: a reply ends
    early, which is reported. `cut_silently`: a read gives too few bytes, which no store may do.
    `injected` counts the faults by these names.
    """

    def __init__(
        self,
        inner,
        seed,
        *,
        fail=0,
        stall=0,
        lose_reply=0,
        cut=0,
        cut_silently=0,
        stall_seconds=0.02,
    ):
        self.inner, self.seed = inner, seed
        self.url, self.abilities = inner.url, inner.abilities
        self.fail, self.stall, self.lose_reply = fail, stall, lose_reply
        self.cut, self.cut_silently, self.stall_seconds = cut, cut_silently, stall_seconds
        self.injected = Counter()
        self._random = random.Random(seed)
        self._lock = threading.Lock()

    def heal(self):
        self.fail = self.stall = self.lose_reply = self.cut = self.cut_silently = 0

    def put(self, key, data, *, if_absent=False):
        self._change(lambda: self.inner.put(key, data, if_absent=if_absent))

    def put_file(self, key, path):
        self._change(lambda: self.inner.put_file(key, path))

    def delete(self, key):
        self._change(lambda: self.inner.delete(key))

    def abort_uploads(self, older_than_ns):
        return self._change(lambda: self.inner.abort_uploads(older_than_ns))

    def read(self, key, offset=0, length=None):
        self._begin()
        data = self.inner.read(key, offset, length)
        self._may_raise("cut")
        if data and self._strikes("cut_silently"):
            return data[: self._random.randrange(len(data))]
        return data

    def list(self, prefix=""):
        self._begin()
        objects = list(self.inner.list(prefix))
        if objects and self._strikes("cut"):
            yield from objects[: self._random.randrange(len(objects))]
            raise self._failure("cut")
        yield from objects

    def _change(self, request):
        self._begin()
        result = request()
        self._may_raise("lose_reply")
        return result

    def _begin(self):
        if self._strikes("stall"):
            time.sleep(self._random.uniform(0, self.stall_seconds))
        self._may_raise("fail")

    def _may_raise(self, fault):
        if self._strikes(fault):
            raise self._failure(fault)

    def _failure(self, fault):
        return StoreUnavailable(self.url, f"injected {fault}, with seed {self.seed}")

    def _strikes(self, fault):
        with self._lock:
            strikes = self._random.random() < getattr(self, fault)
            self.injected[fault] += strikes
            return strikes
