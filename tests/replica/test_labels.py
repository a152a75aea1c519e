import time

import pytest

from bvfs.model.operations import Save
from bvfs.namespace.labels import chats, labels
from bvfs.namespace.labels.links import target_at
from bvfs.namespace.plans.states import User
from tests.catalogs import TESTER
from tests.replicas import SAVES, converge


def tags(device, path):
    return labels.tags_of(device.rows, device.node(path).id)


@pytest.mark.parametrize("order", [1, -1], ids=["labels first", "saves first"])
async def test_labels_set_on_one_device_survive_saves_on_another(pair, order):
    one, two = pair
    files = {way: b"/" + way.encode() for way in SAVES}
    for path in b"/index", *files.values():
        await one.write(path, b"first")
    await converge(one, two)
    for way, path in files.items():
        now, node = time.time_ns(), one.node(path).id
        link = labels.linking(now, one.node(b"/index").id, node, "")
        await one.apply(labels.tagging(now, node, "one"), link)
        await two.save(path, b"second", way)
        await two.apply(labels.tagging(now, two.node(path).id, "two"))
    tree = await converge(*pair[::order])
    assert not any(b"conflict" in path for path in tree)
    for device in pair:
        for path in files.values():
            assert tags(device, path) == ["one", "two"]
            assert target_at(device.rows, device.node(b"/index").id, path) == device.node(path).id


async def test_labels_follow_folders_that_join(pair):
    for device, tag in zip(pair, ("one", "two"), strict=True):
        await device.mkdir(b"/d")
        await device.apply(labels.tagging(time.time_ns(), device.node(b"/d").id, tag))
    await converge(*pair)
    assert [tags(device, b"/d") for device in pair] == [["one", "two"]] * 2


async def test_no_message_is_lost_when_two_devices_add_to_a_chat_apart(pair):
    await pair[0].write(b"/c.md", chats.title("c"))
    await converge(*pair)
    for device, text in zip(pair, ("one", "two"), strict=True):
        message = chats.compose("user", "tester", time.time_ns(), text, None)
        await device.vault.append(b"/c.md", chats.render(message), User(1000, 1000), TESTER)
    tree = await converge(*pair)
    assert sorted(each.text for file in tree.values() for each in chats.parse(file)) == [
        "one",
        "two",
    ]


async def test_app_data_reaches_the_other_device_even_on_a_conflict_copy(pair):
    one, two = pair
    for name in b"f", b"one", b"two":
        await one.write(b"/" + name, name)
    await converge(one, two)
    for device, source, data in (one, b"/one", "1"), (two, b"/two", "2"):
        node, content = device.node(b"/f"), device.rows.content(device.node(source))
        await device.apply(Save(time.time_ns(), node.id, node.version, content, None, False, data))
    nodes = [one.node(b"/" + path) for path in await converge(one, two) if path.startswith(b"f")]
    found = [labels.app_data_of(one.rows, one.rows.version(n.id, n.version)) for n in nodes]
    assert found == [1, 2]


async def test_a_first_label_that_arrives_by_a_pull_survives_the_next_save(pair):
    one, two = pair
    await one.write(b"/f", b"first")
    await converge(one, two)
    await one.apply(labels.tagging(time.time_ns(), one.node(b"/f").id, "red"))
    await converge(one, two)
    await two.save(b"/f", b"second", "sed")
    assert tags(two, b"/f") == ["red"]


def test_a_replica_has_bytes_locally_once_it_has_read_them(mount_replica):
    one, two = mount_replica("one"), mount_replica("two")
    one.shell("echo text >f; bvfs tag add f red; bvfs sync")
    two.shell("bvfs sync")
    assert [each["local"] for each in two.json("ls", two.path)] == [False]
    assert two.shell("cat .bvfs/tags/red/f") == "text\n"
    (file,) = two.json("ls", two.path)
    assert (file["status"], file["local"]) == ("ready", True)


def test_a_mount_of_a_subtree_has_its_own_chats_and_shares_colours(mount_replica):
    whole = mount_replica("whole")
    whole.shell("mkdir team; echo text >team/f; bvfs sync")
    part = mount_replica("part", "--path", "/team")
    part.shell("bvfs tag add f red --color red; bvfs chat append c hello; bvfs sync")
    assert part.shell("bvfs find --tag red; ls chats") == "f\nc.md\n"
    assert "hello" in whole.shell("bvfs sync; cat team/chats/c.md")
    assert whole.json("tag", "list", whole.path / "team/f") == [{"tag": "red", "color": "#e5484d"}]
