"""What may be lost at any moment: sessions and counts. In Redis, or else in this process."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast

from cachetools import TLRUCache
from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry

from bvfs_server.errors import Misuse, Unavailable

log = logging.getLogger(__name__)

_PREFIX = "bvfs:"
_LOCAL_KEYS = 100_000
_WAIT_SECONDS = 1
_REST_SECONDS = 2  # After a failure, so that a silent Redis does not slow every request.


class SessionStore:
    """Those of one process. Safe in any thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        # Apart, so that a flood of counts signs nobody out. Each item has the time of its end.
        self._values: TLRUCache[str, tuple[bytes, float]] = TLRUCache(_LOCAL_KEYS, _end)
        self._counts: TLRUCache[str, tuple[int, float]] = TLRUCache(_LOCAL_KEYS, _end)

    def put(self, key: str, value: bytes, seconds: int) -> None:
        with self._lock:
            self._values[key] = value, time.monotonic() + seconds

    def get(self, key: str) -> bytes | None:
        with self._lock:
            return self._values.get(key, (None, 0))[0]

    def delete(self, key: str) -> None:
        with self._lock:
            self._values.pop(key, None)

    def count(self, key: str, step: int, seconds: int) -> tuple[int, int]:
        """Add to a count that ends `seconds` after it began. Gives it, and the seconds left."""
        with self._lock:
            now = time.monotonic()
            count, end = self._counts.get(key, (0, now + seconds))
            self._counts[key] = count + step, end
        return count + step, math.ceil(end - now)

    def close(self) -> None:
        pass


def _end(_key: str, item: tuple[object, float], _now: float) -> float:
    return item[1]


class RedisSessionStore(SessionStore):
    """While Redis is away, counts are this process's own, and values raise `Unavailable`."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self._rests_until = 0.0
        try:
            self._redis = Redis.from_url(
                url,
                socket_timeout=_WAIT_SECONDS,
                socket_connect_timeout=_WAIT_SECONDS,
                retry=Retry(NoBackoff(), 1),
            )
        except ValueError:  # Its text may quote the password.
            raise Misuse("BVFS_REDIS_URL cannot be read", "Write it as redis://HOST") from None

    def put(self, key: str, value: bytes, seconds: int) -> None:
        with self._reaching():
            self._redis.set(_PREFIX + key, value, ex=seconds)

    def get(self, key: str) -> bytes | None:
        with self._reaching():
            return cast(bytes | None, self._redis.get(_PREFIX + key))

    def delete(self, key: str) -> None:
        with self._reaching():
            self._redis.delete(_PREFIX + key)

    def count(self, key: str, step: int, seconds: int) -> tuple[int, int]:
        with suppress(Unavailable), self._reaching(), self._redis.pipeline() as together:
            together.set(_PREFIX + key, 0, ex=seconds, nx=True)
            together.incrby(_PREFIX + key, step)
            together.pttl(_PREFIX + key)
            _, count, milliseconds = together.execute()
            return count, math.ceil(milliseconds / 1000)
        return super().count(key, step, seconds)

    def close(self) -> None:
        self._redis.close()

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        if time.monotonic() < self._rests_until:
            raise Unavailable("Redis", "it failed a moment ago")
        try:
            yield
        except RedisError as error:
            self._rests_until = time.monotonic() + _REST_SECONDS
            log.warning("Redis is unavailable: %s", error)
            raise Unavailable("Redis", type(error).__name__) from error
