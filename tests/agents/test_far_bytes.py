"""Finding, MCP and fsspec where this machine has none of the bytes: a bucket, and a server."""

from contextlib import ExitStack
from typing import NamedTuple

import pandas
import pytest
import trio

from benchmark.proxy import Proxy
from bvfs.agents.fsspec.filesystem import BvfsFileSystem
from bvfs.folder import settings
from bvfs.folder.layout import VaultFolder
from bvfs.replica.create import join
from tests.agents.clients import serving
from tests.mounts import Mount, bvfs_here, noise
from tests.vaults import fill

FILES = {
    **{b"/note%03d" % number: b"hay %d\n" % number * 20 for number in range(50)},
    b"/needle.txt": b"one\na needle\n",
    b"/sales.csv": b"town,sum\nOslo,3\n",
    b"/photo": noise(1, 50_000),
}


class Far(NamedTuple):
    mount: Mount
    network: Proxy

    def here(self, command, *args, **options):
        return bvfs_here(command, "--vault", self.mount.vault, *args, **options)


@pytest.fixture(params=["bucket", "server"])
def far(request, folder, monkeypatch):
    """A vault that holds `FILES` and is not mounted, and the network between it and its store."""
    with ExitStack() as stack:
        if request.param == "bucket":
            network = request.getfixturevalue("proxy")
            trio.run(fill, folder / "vault", request.getfixturevalue("bucket").url, FILES)
        else:
            monkeypatch.setenv("BVFS_TOKEN", request.getfixturevalue("tenant").token)
            url = request.getfixturevalue("api").url
            join(VaultFolder(folder / "writer"), replica_of(url, "writer"))
            BvfsFileSystem(folder / "writer").pipe({k.decode(): v for k, v in FILES.items()})
            network = stack.enter_context(Proxy(int(url.rpartition(":")[2])))
            join(VaultFolder(folder / "vault"), replica_of(network.url, "reader"))
        yield Far(stack.enter_context(Mount(folder / "mnt", folder / "vault")), network)
        network.heal()


def replica_of(url, name):
    return settings.fresh()._replace(store=url, name=name)


@pytest.mark.parametrize("mounted", [True, False])
def test_search_fetches_nothing_and_grep_fetches_in_few_requests(far, mounted):
    if mounted:
        far.mount.mount()
    far.network.reset_counts()
    said = far.here("search", "hay", check=False)
    assert said.returncode == 1 and "53 files, not on this machine" in said.stderr
    assert not far.network.requests["GET"]
    assert far.here("grep", "a need+le").stdout == "needle.txt:2:a needle\n"
    assert 0 < sum(far.network.requests.values()) < 20
    far.network.go_offline()
    said = far.here("search", "a needle")
    assert said.stdout == "needle.txt\n    a needle\n"
    assert said.stderr == "Known only by name: 1 file (binary: 1). `bvfs index` names them.\n"
    assert far.here("grep", "-l", "Oslo").stdout == "sales.csv\n"


@pytest.mark.parametrize("mounted", [True, False])
def test_offline_grep_reads_what_is_here_and_counts_the_rest(far, mounted):
    if mounted:
        far.mount.mount()
    BvfsFileSystem(far.mount.vault).pipe("zebra", b"a needle here")
    far.network.go_offline()
    said = far.here("grep", "needle", check=False)
    assert (said.returncode, said.stdout) == (1, "zebra:1:a needle here\n")
    *named, last = said.stderr.splitlines()
    assert len(named) == 9 and "and 43 other files: " in last and "unavailable" in last


@pytest.mark.parametrize("mounted", [True, False])
async def test_an_agent_does_a_whole_task(far, mounted):
    if mounted:
        far.mount.mount()
    async with serving(far.mount.vault) as agent:
        assert (await agent("search", query="oslo"))["known_only_by_name"] == len(FILES)
        await agent("move", path="needle.txt", to="src/needle.txt")
        await agent("fork", path="src", to="try")
        [match] = (await agent("grep", pattern="a needle", path="try"))["matches"]
        seen = await agent("read", path=match["path"])
        await agent("edit", path=match["path"], old="needle", new="pin", hash=seen["hash"])
        assert "-a needle\n+a pin\n" in (await agent("diff", path="try"))["patch"]
        merged = await agent("merge", path="try")
        hits = (await agent("search", query="pin"))["hits"]
        assert sorted(hit["path"] for hit in hits) == ["src/needle.txt", "try/needle.txt"]
        await agent("restore", path="src", at=merged["undo_at"])
        assert await agent.text("src/needle.txt") == "one\na needle\n"


@pytest.mark.parametrize("mounted", [True, False])
def test_fsspec_reads_writes_and_sees_the_past(far, mounted):
    if mounted:
        far.mount.mount()
    fs = BvfsFileSystem(far.mount.vault)
    bvfs_here("snapshot", "create", "before", "--vault", far.mount.vault)
    with fs.open("sales.csv", "ab") as file:
        file.write(b"Rome,4\n")
    options = {"vault": far.mount.vault}
    assert pandas.read_csv("bvfs://sales.csv", storage_options=options)["sum"].sum() == 7
    before = pandas.read_csv("bvfs://sales.csv", storage_options=options | {"at": "before"})
    assert before["sum"].sum() == 3
    assert fs.cat_file("photo", 100, 200) == FILES[b"/photo"][100:200]
    far.network.reset_counts()
    assert len(fs.cat("note*")) == 50
    assert sum(far.network.requests.values()) < 20
