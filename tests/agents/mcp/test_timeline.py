from mcp import Client
from mcp.types import Implementation

from bvfs.agents.mcp.server import build
from bvfs.agents.mcp.workspace import Workspace
from bvfs.control.places import locate
from tests.agents.clients import Agent, serving


def put(plain, folder, files):
    """One activity. Returns its id."""
    source = folder / f"in{len(list(folder.iterdir()))}"
    for name, text in files.items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_text(text)
    plain("put", f"{source}/.", "/")
    return latest(plain)


def latest(plain):
    return plain.json("timeline", "-n", "1")[0]["id"]


async def test_each_call_is_an_activity_of_its_client_that_can_be_undone(plain):
    server, me = (
        build(Workspace(locate("/", plain.vault))),
        Implementation(name="ed\0", version="1"),
    )
    async with Client(server, client_info=me) as client:
        agent = Agent(client)
        await agent("write", path="d/f", content="1\n2\n3\n4\n5\n")
        await agent.save("d/f", "one\n2\n3\n4\n5\n")
        await agent.save("d/f", "one\n2\n3\n4\nfive\n")
        first = await agent("timeline", limit=2)
        [made] = (await agent("timeline", skip=first["next_skip"]))["activities"]
        assert (made["program"], made["added"], made["paths"]) == ("mcp:ed", 1, ["d/f"])
        refused = await agent("undo", id=made["id"])
        assert refused["undo"] is None and refused["conflicts"]
        undone = await agent("undo", id=first["activities"][1]["id"][:8])
        assert undone["changes"] == [{"path": "d/f", "change": "modified"}]
        assert await agent.text("d/f") == "1\n2\n3\n4\nfive\n"
        [entry] = (await agent("timeline", limit=1))["activities"]
        assert (entry["id"], entry["program"]) == (undone["undo"], "mcp:ed")
        assert "no activity" in await agent.refusal("undo", id="ffff")


async def test_timeline_and_undo_keep_inside(plain, folder):
    put(plain, folder, dict.fromkeys(("work/.env", "private/in"), "secret") | {"work/out": "0"})
    activities = [
        put(plain, folder, {"work/a": "1", "private/b": "1"}),
        put(plain, folder, {"work/c": "1", "work/.env": "1"}),
        put(plain, folder, {"private/in": "cleaned"}),
        put(plain, folder, {"work/out": "1"}),
    ]
    for move in ("private/in", "work/new"), ("work/out", "private/gone"):
        plain("mv", *move)
        activities.append(latest(plain))
    async with serving(plain.vault, "work", ".env") as agent:
        listed = (await agent("timeline"))["activities"]
        assert {path for each in listed for path in each["paths"]} == {"a", "c", "out", "new"}
        for activity in activities:
            for dry_run in True, False:
                told = await agent.refusal("undo", id=activity, markers=True, dry_run=dry_run)
                assert "outside" in told and "private" not in told
    assert latest(plain) == activities[-1]
