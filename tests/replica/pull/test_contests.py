"""Groups that two devices have changed. `test_repositories` has more on git."""

import errno
import itertools
import os
import random

import pytest

from bvfs.model.errors import BvfsError
from bvfs.replica.push import uploads
from bvfs.stores.protocol import StoreError, StoreUnavailable
from bvfs_server.services.accounts.callers import Role
from tests.groups import ENDS, copy_of, databases, databases_in, insert, require_sound, working
from tests.mounts import SCALE, SEED
from tests.replicas import converge, devices
from tests.repositories import branches, commit, git, repository
from tests.server.images import Image
from tests.server.leasing import Lessee
from tests.server.rest import ok
from tests.server.sharing import new_user, share
from tests.servers import http_client

COPY = "app (conflict two"


async def test_the_loser_becomes_a_copy_with_its_log_however_each_side_ended(pair, arrive):
    one, two = pair
    cases = list(itertools.product([None, "checkpointed", "in the wal"], ENDS, ENDS))
    cases, expected = random.Random(SEED).sample(cases, 12), {}
    cases += [("in the wal", *ends) for ends in itertools.permutations(ENDS[1:3])]
    for number, (start, _, _) in enumerate(cases):
        if start:
            await insert(one, "start", start, f"{number}.db")
    await converge(one, two)
    for number, (start, first, second) in enumerate(cases):
        await insert(one, "one", first, f"{number}.db")
        await insert(two, "two", second, f"{number}.db")
        shared = {"start"} if start else set()
        expected[f"{number}.db"] = shared | {"one"}
        expected[f"{number} (conflict two"] = shared | {"two"}
    await arrive(one, two)
    await converge(one, two)
    assert await databases(one) == expected
    assert one.vault.status()["conflicts"] == len(cases)


@pytest.mark.parametrize("editor", [0, 1])
async def test_an_edit_of_the_log_alone_wins_over_a_delete_or_a_rename(pair, arrive, editor):
    for name in "gone.db", "old.db":
        await insert(pair[0], "start", "in the wal", name)
    await converge(*pair)
    for name in b"gone.db", b"old.db":
        await insert(pair[editor], "edit", "in the wal", name.decode())
    for ending in b"", b"-wal":
        await pair[1 - editor].remove(b"/gone.db" + ending)
        await pair[1 - editor].move(b"/old.db" + ending, b"/new.db" + ending)
    await arrive(*pair)
    await converge(*pair)
    edited = {"start", "edit"}
    assert await databases(pair[0]) == {"gone.db": edited, "old.db": edited, "new.db": {"start"}}


@pytest.mark.parametrize("reader", [0, 1])
async def test_only_opening_a_database_is_no_conflict(pair, arrive, reader):
    await insert(pair[0], "start", "checkpointed")
    await converge(*pair)
    await pair[reader].write(b"/app.db-wal", b"")
    await insert(pair[1 - reader], "row", "in the wal")
    await arrive(*pair)
    await converge(*pair)
    assert await databases(pair[0]) == {"app.db": {"start", "row"}}


@pytest.mark.parametrize("written", ["before the pull", "after the pull", "never"])
async def test_the_files_of_an_open_database_stay_together(pair, written):
    one, two = pair
    await insert(one, "start", "in the wal")
    old = await converge(one, two)
    await insert(two, "two", "in the wal", "app.db")
    log = (await two.tree())[b"app.db-wal"]
    await two.write(b"/app.db-wal", old[b"app.db-wal"])
    await converge(two, one)
    handles = [await two.open(b"/app.db" + ending) for ending in (b"", b"-wal", b"-shm")]
    await insert(one, "one", "in the wal")
    await one.sync()
    if written == "before the pull":
        await two.pour(handles[1], 0, log)
    await two.pull()
    if written == "after the pull":
        await two.pour(handles[1], 0, log)
    assert two.node(b"/app.db").id != handles[0].node
    for handle in handles:
        await two.files.release(handle)
    await two.sync()
    await one.sync()
    copies = {} if written == "never" else {COPY: {"start", "two"}}
    assert await databases(one) == {"app.db": {"start", "one"}, **copies}


async def test_what_is_only_named_like_a_log_follows_the_ordinary_rules(pair, arrive):
    for device, data in zip(pair, (b"one", b"two"), strict=True):
        await device.write(b"/dream-journal", data)
        await device.mkdir(b"/travel-journal")
        await device.write(b"/travel-journal/" + data, data)
    await arrive(*pair)
    assert {path.partition(b" 20")[0] for path in await converge(*pair)} == {
        *(b"dream-journal", b"dream-journal (conflict two"),
        *(b"travel-journal", b"travel-journal/one", b"travel-journal/two"),
    }


async def test_a_database_that_another_user_has_locked_loses_with_its_log(pair, api, tenant):
    await insert(pair[0], "start", "in the wal")
    await pair[0].sync()
    await insert(pair[0], "late", "in the wal")
    with new_user(api, tenant, Role.MEMBER) as other:
        ok(other.rest.ask("PUT", "lock", "app.db"))
        await pair[0].sync()
    rows = {"app.db": {"start"}, "app (conflict one": {"start", "late"}}
    assert await databases(pair[0]) == rows


async def both_work(one, two, folder="."):
    for device in one, two:
        name = device.remote.peer.device_name
        await insert(device, name, "in the wal", f"{folder}/app.db")
        async with working(device) as tree:
            commit(tree / folder / "repo", name)


async def start_both(device, folder="."):
    async with working(device) as tree:
        repository(tree / folder / "repo")
    await insert(device, "start", "in the wal", f"{folder}/app.db")


async def outcome(device, folder="."):
    async with copy_of(device) as tree:
        require_sound(tree / folder / "repo")
        return databases_in(tree / folder), branches(tree / folder / "repo")


def second_lost(first, second):
    rows = {"app.db": {"start", first}, f"app (conflict {second}": {"start", second}}
    return rows, {"main": first, f"sync-conflict/{second}/main": second}


@pytest.mark.parametrize("order", [1, -1])
async def test_a_guest_wins_and_loses_as_a_member_does(
    by_hand, api, tenant, tmp_path, monkeypatch, order
):
    async with devices(tmp_path, api.url, "member") as (member,):
        await start_both(member, "shared")
        await member.sync()
        with new_user(api, tenant) as user, http_client(api.url, tenant.token) as http:
            share(http, "shared", user=user.email, permission="edit")
        member.remote.peer.client._token = tenant.token
        monkeypatch.setenv("BVFS_TOKEN", user.token)
        monkeypatch.setattr("bvfs.protocol.wire.PUSH_OPERATIONS", 7)
        async with devices(tmp_path, api.url, "guest") as (guest,):
            await guest.sync()
            await both_work(member, guest, "shared")
            await converge(*[member, guest][::order])
            assert await outcome(guest, "shared") == second_lost(*["member", "guest"][::order])


async def test_work_on_a_group_that_another_device_holds_loses(pair, api, tenant):
    one, two = pair
    await start_both(one)
    await one.write(b"/plain", b"old")
    await converge(one, two)
    await insert(two, "two", "in the wal")
    async with working(two) as tree:
        commit(tree / "repo", "two")
    for data in b"new", b"newer":
        await two.write(b"/plain", data)
    with http_client(api.url, tenant.token) as http:
        holder = Lessee(http)
        for path in b"/app.db", b"/repo/.git", b"/plain":
            holder.take(path, group=True)
        tree = await converge(two, one)
    rows = {"app.db": {"start"}, COPY: {"start", "two"}}
    assert await outcome(one) == (rows, {"main": "start", "sync-conflict/two/main": "two"})
    assert [data for path, data in tree.items() if b"plain" in path] == [b"old", b"newer"]


@pytest.mark.parametrize("order", [1, -1])
async def test_sending_again_what_the_server_lost_is_no_conflict(pair, tenant, order):
    one, two = pair
    await start_both(one)
    await converge(one, two)
    image = Image(tenant)
    for name in "seen", "unseen":
        await two.sync()
        await insert(one, name, {"seen": "in the wal", "unseen": "checkpointed"}[name])
        async with working(one) as tree:
            commit(tree / "repo", name)
        await one.sync()
    image.restore()
    await converge(*pair[::order])
    assert await outcome(two) == ({"app.db": {"start", "seen", "unseen"}}, {"main": "unseen"})
    async with copy_of(two) as tree:
        assert git(tree / "repo", "status", "--short") == ""


async def push_once(device):
    """The network fails after one batch."""

    async def cut(_):
        raise StoreUnavailable("the server", "the network is down")

    rounds = device.remote.rounds
    try:
        await rounds._wait_for(lambda: rounds._pusher.push(device.rows.head(), cut))
    except StoreUnavailable:
        return False
    return True


async def test_no_device_pulls_half_a_moment(pair, monkeypatch):
    one, two = pair
    await insert(one, "0", "in the wal")
    await converge(one, two)
    for number, end in enumerate([*ENDS, *reversed(ENDS), "in the wal", "hot journal"], 1):
        await insert(one, str(number), end)
    monkeypatch.setattr("bvfs.protocol.wire.PUSH_OPERATIONS", 5)
    seen = [1]
    while not await push_once(one):
        await two.sync()
        rows = (await databases(two))["app.db"]
        assert rows == set(map(str, range(len(rows)))) and len(rows) >= seen[-1]
        seen.append(len(rows))
    assert len(set(seen)) > 4


async def test_a_group_is_parked_as_a_whole_and_settled_while_it_is(pair, monkeypatch):
    one, two = pair
    await insert(one, "start", "in the wal")
    await converge(one, two)
    await insert(two, "two", "checkpointed")

    def refuse(*_):
        raise BvfsError(errno.EDQUOT, "Over quota")

    with monkeypatch.context() as patch:
        patch.setattr(uploads, "upload", refuse)
        patch.setattr("bvfs.protocol.wire.CARRIED_BYTES", 0)
        with pytest.raises(StoreError, match="parked"):
            await two.sync()
    await one.sync()
    assert await databases(one) == {"app.db": {"start"}}
    await insert(one, "one", "in the wal")
    await one.sync()
    await two.pull()
    await converge(two, one)
    assert await databases(one) == {"app.db": {"start", "one"}, COPY: {"start", "two"}}


@pytest.mark.parametrize("seed", range(SEED, SEED + int(2 * SCALE)))
async def test_whole(by_hand, api, tmp_path, monkeypatch, seed):
    """Three devices use one database and one repository, push by halves, and crash."""
    rng, rows, commits = random.Random(seed), set(), {"start"}
    monkeypatch.setattr(os, "fdatasync", lambda _: None)  # A crash here ends only the process.
    async with devices(tmp_path, api.url, "one", "two", "three") as everyone:
        async with working(everyone[0]) as folder:
            repository(folder / "repo")
        await converge(*everyone)
        monkeypatch.setattr("bvfs.protocol.wire.PUSH_OPERATIONS", rng.choice([9, 25, 2000]))
        for step in range(40):
            device, word = rng.choice(everyone), f"step{step}"
            action = rng.choice([*["sql", "git", "git", "push"] * 2, "sync", "pull", "crash"])
            if action == "sql":
                await insert(device, word, rng.choice(ENDS))
                rows.add(word)
            elif action == "git":
                async with working(device) as folder:
                    commits |= use_git(folder / "repo", rng, word)
            elif action == "push":
                await push_once(device)
            else:
                await getattr(device, action)()
        await converge(*everyone)
        assert set().union(*(await databases(everyone[0])).values()) == rows
        async with copy_of(everyone[0]) as folder:
            assert require_sound(folder / "repo") >= commits


def use_git(folder, rng, word):
    """Returns the subjects of the new commits."""
    before = rng.choice([(), (), ("switch", "-qc", word), ("tag", "-fam", word, "latest")])
    if before:
        git(folder, *before)
    commit(folder, word)
    git(folder, *rng.choice([("status",), ("gc", "-q", "--prune=now"), ("pack-refs", "--all")]))
    return {word}
