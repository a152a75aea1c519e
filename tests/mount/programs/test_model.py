"""The same random calls, as several users, on the mount and on a local folder.

BVFS_TEST_SEED picks other calls, and BVFS_TEST_SCALE=10 makes ten times as many.
"""

import random
from collections import Counter

import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

from tests.mount.programs import calls
from tests.mount.programs.random_calls import Chooser
from tests.mount.programs.twins import Twins
from tests.mount.users import Failed, workers
from tests.mounts import SCALE, SEED, WATCHDOG_SECONDS

RUNS, CALLS_PER_MOUNT = max(1, round(5 * SCALE)), 120


def play(twins, dice, outcomes):
    held = {}
    for step in range(CALLS_PER_MOUNT):
        if step == CALLS_PER_MOUNT // 2:
            twins.prune()
        user, call, *args = Chooser(dice, twins.tree, held).choose()
        print(user, call.__name__, f"{args!r:.200}")
        failed = isinstance(twins.call(user, call, *args), Failed)
        outcomes[failed][call.__name__] += 1
        if call in (calls.hold, calls.close):
            held.pop((user, args[0]), None)
        if call is calls.hold and not failed:
            held[user, args[0]] = args[2]


@pytest.mark.timeout(WATCHDOG_SECONDS + 20)
def test_random_calls_do_the_same_on_the_mount_as_on_a_local_folder(root, unmounted, folder):
    print(f"BVFS_TEST_SEED={SEED}")
    mount = unmounted.mount("--allow-other")
    succeeded, failed = outcomes = Counter(), Counter()

    # Hypothesis draws the dice and not each call: which calls make sense depends on the tree,
    # and its taste for small, repeated values would leave the tree nearly empty.
    @seed(SEED)
    @settings(
        max_examples=RUNS,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(st.integers(min_value=0))
    def compare(number):
        print(f"run {number}")
        dice = random.Random(f"{SEED} {number}")
        with workers() as users:
            twins = Twins(folder, mount, users)
            for restart in twins.crash, twins.remount:
                play(twins, dice, outcomes)
                restart()

    compare()
    print(f"succeeded: {succeeded}\nfailed: {failed}")
    assert succeeded.total() > 2 * failed.total() > 0, "the calls prove too little"
