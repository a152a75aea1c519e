"""`bvfs backup` into a replica of a real server."""

from functools import partial

import trio

from bvfs.commands.backup import night
from tests.mounts import KIB, MIB, bvfs_here, noise
from tests.replicas import converge


async def test_another_device_gets_each_night_whole(pair, tmp_path, monkeypatch):
    monkeypatch.setattr(night, "_STEP_FILES", 4)
    (one, two), source = pair, tmp_path / "source"
    (source / "node_modules").mkdir(parents=True)
    sizes = {f"node_modules/{number}": KIB for number in range(12)}
    sizes |= {"large": 5 * MIB, "middling": MIB}
    for seed in "first", "second":
        files = {name: noise(seed + name, size) for name, size in sizes.items()}
        for name, data in files.items():
            (source / name).write_bytes(data)
        await one.commits.commit()
        await one.kill()
        words = "backup", source, "/b", "--name", seed, "--vault", one.folder.path
        await trio.to_thread.run_sync(partial(bvfs_here, *words))
        await two.pull()
        assert {name: await two.read(f"/b/{name}".encode()) for name in files} == files
        await one.start()
        await converge(one, two)
