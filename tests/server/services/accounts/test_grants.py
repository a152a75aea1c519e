"""A share shows the file that its maker chose, through saves, and never another."""

import random
from dataclasses import replace
from itertools import count
from uuid import UUID

import httpx
import pytest

from bvfs.namespace import paths
from bvfs.namespace.history.diff import Side
from bvfs.namespace.plans.restore import tree, undelete
from bvfs.namespace.plans.restore.plan import sparing
from bvfs.vault.file_clock import file_time
from bvfs.vault.write import replacements
from bvfs_server.db.connections import connect
from bvfs_server.services.accounts.grants import Stop
from tests.catalogs import TESTER
from tests.mounts import SCALE, SEED
from tests.replicas import SAVES, converge
from tests.server.clients import Device, new_file
from tests.server.rest import Rest, ok
from tests.server.sharing import new_user, revoke, share
from tests.servers import administer, http_client, new_tenant, running_api
from tests.undoing import activity, undo_on


@pytest.fixture
def shown():
    """The bytes that a link gives, or None."""
    with httpx.Client(trust_env=False) as client:

        def fetch(link):
            reply = client.get(link["url"])
            assert reply.status_code in (200, 404)
            return reply.content if reply.is_success else None

        yield fetch


@pytest.fixture
def pause(monkeypatch):
    """Lets more time pass on the devices than a save takes. Otherwise none passes."""
    now = [0.0]
    monkeypatch.setattr(replacements, "monotonic", lambda: now[0])
    return lambda: now.__setitem__(0, now[0] + replacements.PAUSE_SECONDS + 1)


def listed(http, made):
    return next(each for each in ok(http.get("/v1/shares")) if each["id"] == made["id"])


def move(rest, path, to):
    ok(rest.ask("POST", "move", path, json={"path": to}))


async def moment(device):
    await device.settle()
    return device.rows.head()


async def restore(device, path, seq=None):
    rows = device.rows
    await device.settle()
    if seq is None:
        plan, _ = undelete.plan(rows, path, lambda *_: False, file_time())
    else:
        then = Side(paths.find(rows, path, seq), seq)
        plan = tree.plan(rows, path, then, sparing(), file_time())
    await device.vault.commands.apply(plan.operations, TESTER)


class Story:
    """One person at two devices. Each file's bytes begin with its number, through all saves."""

    def __init__(self, chance, devices, pause):
        self.chance, self.devices, self.pause, self.numbers = chance, devices, pause, count(2)
        self.device, self.moments, self.synced = devices[0], [], []
        self.names = [b"/a", b"/b", b"/c", b"/d"]

    def text(self, file=None):
        return b"%d:%d" % (next(self.numbers) if file is None else file, next(self.numbers))

    async def step(self):
        device, chance = self.device, self.chance
        device.process = next(self.numbers)
        path, other = chance.sample(self.names, 2)
        if device.node(path):
            ways = [self.save] * 8 + [self.move, self.delete, self.namesake, self.put_aside]
        else:
            ways = [self.create, self.undelete]
        way = chance.choice([*ways, self.go_back])
        await way(device, path, other)
        self.moments.append(await moment(device))
        return way.__name__

    async def save(self, device, path, _):
        file = int((await device.read(path)).split(b":")[0])
        await device.save(path, self.text(file), self.chance.choice(list(SAVES)))

    async def create(self, device, path, _):
        await device.write(path, self.text())

    async def move(self, device, path, other):
        await device.move(path, other)

    async def delete(self, device, path, _):
        await device.remove(path)

    async def namesake(self, device, path, _):
        await self.chance.choice([self.delete, self.put_aside])(device, path, None)
        if self.chance.random() < 0.5:
            self.pause()
        else:
            device.process = next(self.numbers)
        await device.save(path, self.text(), self.chance.choice(list(SAVES)))

    async def put_aside(self, device, path, _):
        await device.move(path, self.chance.choice([path + b"~", b"/.Trash-0" + path]))

    async def undelete(self, device, path, _):
        root, name = paths.place(device.rows, path)
        sql = "SELECT node FROM entry WHERE parent = ? AND name = ? ORDER BY until DESC LIMIT 1"
        for (node,) in device.rows.query(sql, root, name):
            if not device.rows.node(node).links:
                await restore(device, path)

    async def go_back(self, device, _path, _other):
        if self.moments:
            await restore(device, b"/", self.chance.choice(self.moments))

    async def sync(self):
        """Seqs that were provisional are gone afterwards."""
        held = await converge(self.device, *(d for d in self.devices if d is not self.device))
        self.device = self.chance.choice(self.devices)
        self.synced.append(await moment(self.device))
        self.moments = list(self.synced)
        return held


@pytest.mark.parametrize("seed", range(SEED + 10, SEED + 10 + round(2 * SCALE)))
async def test_outsiders_get_only_the_shared_file_and_saves_keep_it(
    pair, rest, guest, shown, pause, seed
):
    story = Story(random.Random(seed), pair, pause)
    await story.device.mkdir(b"/.Trash-0")
    for file, path in enumerate(story.names[:2]):
        await story.device.write(path, story.text(file))
    await story.sync()
    links = [share(rest.http, name, link=True) for name in "ab"]
    share(rest.http, "a", user=guest.email)
    for _ in range(14):
        steps = [await story.step() for _ in range(story.chance.randint(1, 7))]  # Offline.
        held = await story.sync()
        for file, link in enumerate(links):
            named = [held.get(path[1:]) for path in story.names]
            present = [text for text in named if text and text.startswith(b"%d:" % file)]
            assert shown(link) in (present or [None]), steps
        for path, text in held.items():
            if text is not None:
                reply = guest.rest.ask("GET", "content", path.decode())
                is_shared = b"/" + path in story.names and text.startswith(b"0:")
                assert reply.is_success == is_shared, steps


@pytest.mark.parametrize("way", list(SAVES))
async def test_restoring_brings_the_link_back(pair, rest, shown, way):
    one, _ = pair
    await one.write(b"/a", b"before it was shared")
    await one.sync()
    first = await moment(one)
    await one.save(b"/a", b"shared", way)
    await one.move(b"/a", b"/b")
    await one.sync()
    second, link = await moment(one), share(rest.http, "b", link=True)
    await one.remove(b"/b")
    await one.sync()
    assert listed(rest.http, link)["stopped"] == Stop.DELETED
    for path, seq, text in (b"/a", first, b"before it was shared"), (b"/", second, b"shared"):
        await restore(one, path, seq)
        await one.sync()
        assert shown(link) == text and listed(rest.http, link)["stopped"] is None


@pytest.mark.parametrize("way", list(SAVES))
async def test_an_undo_keeps_or_brings_back_the_link(pair, rest, shown, way):
    one, two = pair
    await one.write(b"/a", b"first")
    await converge(one, two)
    link = share(rest.http, "a", link=True)
    with activity(one) as saved:
        await one.save(b"/a", b"second", way)
    with activity(one) as removed:
        await one.remove(b"/a")
    await converge(one, two)
    for by, text in (removed, b"second"), (saved, b"first"):
        await undo_on(two, by)
        await converge(two, one)
        assert shown(link) == text and listed(rest.http, link)["stopped"] is None


@pytest.mark.parametrize("way", list(SAVES))
async def test_a_conflict_leaves_the_link_on_the_file_that_kept_the_name(pair, rest, shown, way):
    one, two = pair
    await one.write(b"/a", b"first")
    await converge(one, two)
    link = share(rest.http, "a", link=True)
    await one.save(b"/a", b"one's", way)
    await two.save(b"/a", b"two's", way)
    held = await converge(one, two)
    assert shown(link) == held[b"a"]


@pytest.mark.parametrize("is_save", [True, False])
async def test_an_offline_move_into_a_share_takes_a_save_and_no_namesake(pair, pause, is_save):
    one, two = pair
    await one.mkdir(b"/shared")
    await one.write(b"/a", b"first")
    await converge(one, two)
    await two.move(b"/a", b"/shared/a")
    await one.remove(b"/a")
    if not is_save:
        pause()
    await one.write(b"/a", b"second")
    assert await converge(one, two) == {
        b"shared": None,
        b"shared/a" if is_save else b"a": b"second",
    }


def test_real_programs_keep_the_link_or_stop_it(mount_replica, rest, shown):
    mount = mount_replica("one")

    def run(script):
        mount.shell(script)
        mount.sync()

    git = "git -c user.name=t -c user.email=t@example.org"
    run(f"echo 0 >a; git init -q; git add a; {git} commit -qm a")
    link = share(rest.http, "a", link=True)
    run("sed -i s/0/1/ a; git checkout -q a; sed -i.old s/0/2/ a; sed -i.bak s/2/3/ a")
    assert shown(link) == b"3\n"
    run("echo private >p; mv p a")
    assert shown(link) is None
    assert listed(rest.http, link)["stopped"] == Stop.REPLACED


def test_a_share_stops_while_it_is_put_aside_unless_it_was_shared_so(rest, shown):
    rest.put(".Trash-1000/files/old", b"old")
    rest.put("folder/file", b"data")
    link, old = (share(rest.http, p, link=True) for p in ("folder/file", ".Trash-1000/files/old"))
    for source, target, stop in [
        ("folder/file", "folder/file~", Stop.BACKUP),
        ("folder/file~", "folder/file (conflict one 2026-01-01 000000)", Stop.CONFLICT),
        ("folder/file (conflict one 2026-01-01 000000)", "folder/file", None),
        ("folder", ".Trash-1000/files/folder", Stop.TRASH),
    ]:
        move(rest, source, target)
        assert listed(rest.http, link)["stopped"] == stop
        assert shown(link) == (None if stop else b"data")
    assert shown(old) == b"old"


def test_what_a_guest_shared_closes_when_it_leaves_their_share(api, tenant, rest, guest, shown):
    rest.put("folder/inner/file", b"data")
    share(rest.http, "folder", user=guest.email, permission="manage")
    with new_user(api, tenant) as friend:
        passed = share(guest.http, "folder/inner", user=friend.email, permission="manage")
        link = share(friend.http, "folder/inner/file", link=True)
        move(rest, "folder/inner", "secret")
        assert shown(link) is None
        assert friend.rest.ask("GET", "content", "secret/file").status_code == 403
        for http, made in (guest.http, passed), (friend.http, passed), (friend.http, link):
            assert (listed(http, made)["path"], listed(http, made)["stopped"]) == (
                None,
                Stop.OUTSIDE,
            )
        move(rest, "secret", "folder/inner")
        assert shown(link) == b"data"
        move(rest, "folder/inner", "secret")
        revoke(guest.http, passed)


def test_a_guest_cannot_take_over_a_share_from_outside_their_own(rest, guest, shown):
    rest.put("folder/file", b"data")
    rest.put("outside", b"data")
    link = share(rest.http, "outside", link=True)
    folder = UUID(share(rest.http, "folder", user=guest.email, permission="edit")["node"]).bytes
    ok(rest.ask("DELETE", "", "outside"))
    device = Device(guest.http)
    device.upload(b"theirs")
    made = new_file(b"new", b"theirs", folder)._replace(replaces=UUID(link["node"]).bytes)
    device.apply(made)
    assert rest.read("folder/new") == b"theirs" and shown(link) is None


@pytest.mark.parametrize("way", ["migrate", "recover"])
def test_a_share_of_the_last_release_keeps_the_file_that_it_showed(
    own_server, new_database, tmp_path, shown, way
):
    def save_again(text):
        ok(rest.ask("DELETE", "", "a"))
        Device(http).save(b"a", text)

    settings = own_server.settings
    with new_tenant(own_server), new_tenant(own_server) as tenant, new_tenant(own_server):
        with running_api(settings, tmp_path) as api, http_client(api.url, tenant.token) as http:
            rest = Rest(http)
            Device(http).save(b"a", b"first")
            link = share(http, "a", link=True)
            save_again(b"saved")
            assert shown(link) is None
            path = link["url"].removeprefix(api.url)
        if way == "migrate":
            with connect(settings.database_url) as owner:
                owner.execute("ALTER TABLE share DROP settled, DROP aside")
                owner.execute("DELETE FROM migration WHERE name = '019_share_nodes.sql'")
        else:
            own_server.pool.query(tenant.id, "UPDATE share SET settled = DEFAULT")
            administer(settings, "backup")
            settings = replace(settings, database_url=new_database())
    administer(settings, way)
    with running_api(settings, tmp_path) as api, http_client(api.url, tenant.token) as http:
        rest, link = Rest(http), {"url": api.url + path}
        assert shown(link) == b"saved"
        rest.put("other", b"")
        assert shown(link) == b"saved"
        save_again(b"private")
        assert shown(link) is None
        for path in "a", "/":
            found = ok(http.get("/v1/shares", params={"path": path}))
            assert [each["stopped"] for each in found] == [Stop.REPLACED]


def test_members_are_told_where_the_file_of_a_stopped_share_was(rest, guest):
    rest.put("folder/a", b"text")
    share(rest.http, "folder", user=guest.email, permission="manage")
    link = share(guest.http, "folder/a", link=True)
    assert link["last_path"] is None
    move(rest, "folder/a", "folder/private")
    ok(rest.ask("DELETE", "", "folder/private"))
    assert listed(rest.http, link)["last_path"] == "/folder/private"
    assert listed(guest.http, link)["last_path"] is None
