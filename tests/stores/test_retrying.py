import errno

import pytest
import tenacity

from bvfs.stores.bucket import DEFAULT_TUNING
from bvfs.stores.folder import FolderStore
from bvfs.stores.protocol import MissingObject, ObjectExists, StoreRefused, StoreUnavailable
from bvfs.stores.retrying import Backoff, RetryingStore
from tests.mounts import SEED, noise
from tests.stores.faulty import FaultyStore

DOWN = StoreUnavailable("s3://bucket", "it is down")


class Clock:
    def __init__(self):
        self.now, self.pauses = 0, []

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.pauses.append(seconds)
        self.now += seconds

    def attempts(self, error, seconds_each=0, **options):
        """How often a request that always fails is made."""
        made = []

        def request():
            made.append(self.now)
            self.now += seconds_each
            raise error

        with pytest.raises(type(error)):
            Backoff().retry(request, **options)
        return len(made)


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(tenacity, "time", clock := Clock())
    monkeypatch.setattr(tenacity.nap, "time", clock)
    return clock


def test_pauses_grow_differ_and_end(clock):
    assert clock.attempts(DOWN) == clock.attempts(DOWN) == 5
    first, second = clock.pauses[:4], clock.pauses[4:]
    assert first == sorted(first) != second
    assert sum(first) <= 3


def test_a_read_gives_up_within_thirty_seconds_however_its_attempts_fail(clock):
    longest = DEFAULT_TUNING.connect_seconds + DEFAULT_TUNING.read_seconds
    for tenths in range(int(longest * 10) + 1):
        clock.now = 0
        clock.attempts(DOWN, tenths / 10)
        assert clock.now < 30


def test_an_upload_that_fails_late_is_tried_again(clock):
    assert clock.attempts(DOWN, 600, may_be_long=True) == 2


@pytest.mark.parametrize(
    "error",
    [
        StoreRefused("s3://bucket", "no", "Ask"),
        MissingObject("s3://bucket", "a"),
        StoreUnavailable("file:///a", "it is full", errno.ENOSPC),
    ],
)
def test_what_a_pause_cannot_mend_is_not_repeated(clock, error):
    assert clock.attempts(error) == 1


def test_passing_faults_are_hidden_from_the_caller(tmp_path):
    chances = dict.fromkeys(["fail", "stall", "lose_reply", "cut"], 0.3)
    faulty = FaultyStore(FolderStore(tmp_path / "store"), SEED, stall_seconds=0.001, **chances)
    store, keys = RetryingStore(faulty, Backoff(attempts=60, first_pause=0)), []
    for number in range(30):
        keys.append(key := f"packs/{number:02}")
        store.put(key, noise(key, 100), if_absent=True)
        with pytest.raises(ObjectExists):
            store.put(key, b"another vault's", if_absent=True)
        store.put_file("copy", faulty.inner.path(key))
        assert store.read("copy", 10, 20) == noise(key, 100)[10:30]
        store.delete("copy")
        assert [found.key for found in store.list()] == keys
    assert all(faulty.injected[fault] for fault in chances)


def test_equal_bytes_that_were_there_before_the_first_attempt_still_count_as_taken(tmp_path):
    store = RetryingStore(FolderStore(tmp_path))
    store.put("owner", b"same")
    with pytest.raises(ObjectExists):
        store.put("owner", b"same", if_absent=True)
