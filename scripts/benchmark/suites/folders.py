"""How fast the web page opens a large folder, beside a small one."""

import re
import time
from pathlib import Path
from stat import S_IFDIR, S_IFREG
from statistics import median
from typing import get_args

import click
import httpx

from benchmark.report import JSON_OPTION, Figure, publish
from benchmark.suites.server import dev_server
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Make, Operation
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import writing
from bvfs_server.services.accounts import tokens
from bvfs_server.services.files import edits
from bvfs_server.services.files.listings import Sort

_SMALL, _LARGE = 100, 10_000
_ROUNDS = 7


def _fill(pool: Pool, token: str, count: int) -> None:
    """A folder that is named after the number of its files."""
    caller, now, folder = tokens.authenticate(pool, token), time.time_ns(), new_id()
    plan: list[Operation] = [Make(now, folder, ROOT, b"%d" % count, S_IFDIR | 0o755, 0, 0)]
    for number in range(count):
        name = b"Report %d.txt" % (number * 7919 % count)
        plan.append(Make(now - number, new_id(), folder, name, S_IFREG | 0o644, 0, 0))
    with writing(pool, caller.tenant) as tx:
        edits.apply(tx, caller, plan)


def _sign_in(http: httpx.Client, token: str) -> None:
    proof = re.findall(r'name="proof" value="(\w+)"', http.get("/sign-in").text)[0]
    http.post("/sign-in", data={"proof": proof, "token": token})
    http.headers["Authorization"] = f"Bearer {token}"


def _seconds(http: httpx.Client, count: int, sort: str, page: int, *, is_changed: bool) -> float:
    if is_changed:
        http.put(f"/v1/content/{count}/Report 1.txt", content=new_id()).raise_for_status()
    began = time.perf_counter()
    http.get(f"/files/{count}", params={"sort": sort, "page": page}).raise_for_status()
    return time.perf_counter() - began


def _pair(http: httpx.Client, sort: str, page: int, *, is_changed: bool = False) -> list[float]:
    """The small folder's median and the large one's, taken in turns."""
    cases = (_SMALL, 1), (_LARGE, page)
    rounds = [
        [_seconds(http, count, sort, at, is_changed=is_changed) for count, at in cases]
        for _ in range(_ROUNDS)
    ]
    return [median(each) for each in zip(*rounds, strict=True)]


@click.command(params=[JSON_OPTION])
def command(json_file: Path | None) -> None:
    """Time a folder's web page on a `bvfs-server dev`, with 100 names and with 10,000."""
    with dev_server() as server, httpx.Client(base_url=server.url, trust_env=False) as http:
        token, pool = server.env["BVFS_TOKEN"], Pool(server.env["BVFS_DATABASE_URL"])
        for count in _SMALL, _LARGE:
            _fill(pool, token, count)
        pool.close()
        _sign_in(http, token)
        small, large = _pair(http, "name", 1)
        figures = [
            Figure(f"A folder of {_SMALL} names", small * 1000, "ms"),
            Figure(f"A folder of {_LARGE:,}", large * 1000, "ms"),
        ]
        for what, page, is_changed in [
            ("first page", 1, False),
            ("middle page", 50, False),
            ("last page", 100, False),
            ("first page, just after a save", 1, True),
        ]:
            pairs = (_pair(http, sort, page, is_changed=is_changed) for sort in get_args(Sort))
            ratio = max(large / small for small, large in pairs)
            label = f"Their ratio in the slowest order: {what}"
            figures.append(Figure(label, ratio, "x", ("at most", 1.5)))
    publish(figures, json_file)
