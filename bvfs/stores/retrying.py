"""Repeating the requests of any store, for a bounded time."""

import errno
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import tenacity

from bvfs.stores.protocol import (
    Abilities,
    MissingObject,
    ObjectExists,
    Store,
    StoredObject,
    StoreUnavailable,
)

T = TypeVar("T")


@dataclass(frozen=True)
class Backoff:
    attempts: int = 5
    first_pause: float = 0.2
    """In seconds. It doubles each time, and up to half of it is taken off at random."""

    patience: float = 12
    """No attempt starts after this many seconds."""

    def retry(self, request: Callable[[], T], *, may_be_long: bool = False) -> T:
        """Repeat `request` while the store is unavailable, then raise its last failure.

        If it `may_be_long`, as an upload is, patience runs from its first failure.
        """
        half = self.first_pause / 2
        return tenacity.Retrying(
            retry=tenacity.retry_if_exception(_may_pass),
            wait=tenacity.wait_exponential(half) + tenacity.wait_random_exponential(half),
            stop=tenacity.stop_after_attempt(self.attempts)
            | tenacity.stop_before_delay(self.patience),
            after=_count_from_first_failure if may_be_long else tenacity.after_nothing,
            reraise=True,
        )(request)


def _may_pass(error: BaseException) -> bool:
    return isinstance(error, StoreUnavailable) and error.errno != errno.ENOSPC


def _count_from_first_failure(state: tenacity.RetryCallState) -> None:
    if state.attempt_number == 1:
        state.start_time = state.outcome_timestamp or state.start_time


@dataclass(frozen=True)
class RetryingStore:
    """Rides out brief faults. To outlast an outage is the caller's job."""

    inner: Store
    backoff: Backoff = Backoff()

    @property
    def url(self) -> str:
        return self.inner.url

    @property
    def abilities(self) -> Abilities:
        return self.inner.abilities

    def put(self, key: str, data: bytes, *, if_absent: bool = False) -> None:
        may_have_worked = False

        def attempt() -> None:
            nonlocal may_have_worked
            try:
                self.inner.put(key, data, if_absent=if_absent)
            except StoreUnavailable:
                may_have_worked = True
                raise
            except ObjectExists:
                # What is in the way may be an earlier attempt, whose reply was lost.
                if not may_have_worked or self.inner.read(key) != data:
                    raise

        self.backoff.retry(attempt, may_be_long=True)

    def put_file(self, key: str, path: Path) -> None:
        self.backoff.retry(lambda: self.inner.put_file(key, path), may_be_long=True)

    def read(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        return self.backoff.retry(lambda: self.inner.read(key, offset, length))

    def list(self, prefix: str = "") -> Iterator[StoredObject]:
        listing: Iterator[StoredObject] | None = None
        given: set[str] = set()

        def advance() -> StoredObject | None:
            nonlocal listing
            try:
                listing = listing or self.inner.list(prefix)
                return next((found for found in listing if found.key not in given), None)
            except StoreUnavailable:
                listing = None  # The next may come in another order.
                raise

        while found := self.backoff.retry(advance):
            given.add(found.key)
            yield found

    def delete(self, key: str) -> None:
        self.backoff.retry(lambda: self.inner.delete(key))

    def abort_uploads(self, older_than_ns: int) -> int:
        return self.backoff.retry(lambda: self.inner.abort_uploads(older_than_ns))


def probe(store: Store) -> None:
    """Raise unless the store answers one small request, at the first try."""
    with suppress(MissingObject):
        (store.inner if isinstance(store, RetryingStore) else store).read("probe", 0, 0)
