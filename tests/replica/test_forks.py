import time

import pytest

from bvfs.catalog.rows import Rows
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Fork
from bvfs.model.records import Content
from bvfs.namespace.plans.fork import plan_fork
from bvfs.namespace.plans.merge.plan import Merge
from bvfs.namespace.plans.merge.values import ContentAccess
from bvfs.namespace.plans.states import User
from bvfs.namespace.scratch import Scratch
from bvfs_server.services.accounts.callers import Role
from tests.replicas import converge
from tests.repositories import branches, commit, git, repository
from tests.server.clients import Device, new_file, new_folder
from tests.server.sharing import new_user

ROOT_USER = User(0, 0)


@pytest.fixture
def bob(api, tenant):
    with new_user(api, tenant, Role.MEMBER) as member:
        yield member


def test_a_merge_on_one_device_keeps_the_author_and_the_commits_of_another(mount_replica, bob):
    one, two = mount_replica("one"), mount_replica("two", token=bob.token)
    origin = repository(one.path / "project")
    one.bvfs("fork", origin, origin / "try")
    one.sync()
    two.sync()
    commit(two.path / "project/try", "work")
    two.sync()
    one.sync()
    one.bvfs("merge", origin / "try")
    one.sync()
    two.sync()
    for device in one, two:
        (version,) = device.json("log", device.path / "project/work")
        assert (version["author"], version["branch"]) == (bob.email, "try")
    assert branches(two.path / "project") == {"main": "start", "try/main": "work"}
    assert git(two.path / "project", "fsck", "--strict") == ""


async def test_an_update_that_was_made_offline_moves_the_base_everywhere(pair):
    one, two = pair
    await one.mkdir(b"/origin")
    await one.write(b"/origin/a", b"base")
    await one.apply(*plan_fork(one.rows, one.rows.head(), b"/origin", b"/origin/try", ROOT_USER, 1))
    await converge(one, two)
    await two.write(b"/elsewhere", b"moves the seqs")
    await two.sync()
    await one.write(b"/origin/a", b"newer")
    await one.apply(*planned(one, updater=ROOT_USER).operations(time.time_ns(), None))
    assert (await converge(one, two))[b"origin/try/a"] == b"newer"
    await two.write(b"/origin/try/a", b"newest")
    await converge(one, two)
    for device in pair:
        assert (planned(device).conflicts, planned(device).changes()) == ([], [(b"a", "modified")])


def planned(device, **options):
    content = ContentAccess(lambda content: [b"\0"], Content.same_bytes)
    rows = device.rows
    return Merge(rows, rows.head(), b"/origin/try", content, Scratch(rows).skip_below, **options)


def test_a_device_cannot_credit_a_user_with_bytes_that_they_did_not_write(tenant, http, bob):
    own, bobs = Device(http), Device(bob.http)
    folder = new_folder(b"try")
    bobs.apply(folder, Fork(1, folder.node, ROOT, "try"))
    bobs.upload(b"by bob")
    bobs.apply(source := new_file(b"file", b"by bob", folder.node))
    own.upload(b"forged")
    claims = (b"by bob", source.node), (b"forged", source.node), (b"by bob", new_id())
    made = [
        new_file(b"%d" % n, data)._replace(source=node) for n, (data, node) in enumerate(claims)
    ]
    own.apply(*made)
    with tenant.session() as session:
        authors = [Rows(session).version(each.node, 1).author for each in made]
    assert authors == [bob.email, tenant.caller.email, tenant.caller.email]
