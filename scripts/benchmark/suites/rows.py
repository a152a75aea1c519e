"""What a server keeps in Postgres for a TiB, by the size of the files. These are counts."""

import random
from contextlib import closing
from pathlib import Path

import click

from benchmark.processes import progress
from benchmark.report import JSON_OPTION, Figure, publish
from benchmark.suites.server import Server, dev_server
from benchmark.vault import fresh_vault
from bvfs.catalog.replication import TABLES
from bvfs.model.limits import GIB, KIB, MIB
from bvfs.model.units import format_size
from bvfs_server.db.pool import Pool
from bvfs_server.services.accounts import tokens

_TIB = 1024 * GIB
_SAMPLES = {256 * MIB: 1, MIB: 200, 16 * KIB: 3000}  # How many files of each size.
_BYTES = "SELECT sum(pg_total_relation_size(name)) FROM unnest(?::regclass[]) name"


def _sample(server: Server, pool: Pool, size: int, files: int) -> tuple[dict[str, int], int]:
    """The rows that a mount adds to each table of the catalog, and their bytes with indexes."""
    env, noise = server.new_tenant(), random.Random(size)
    tenant = tokens.authenticate(pool, env["BVFS_TOKEN"]).tenant
    with pool.session(tenant) as session:
        [(before,)] = session.query(_BYTES, list(TABLES))
    with fresh_vault("--server", server.url, env=env) as vault:
        for number in range(files):
            with (vault.folder / f"file-{number:06}.dat").open("wb") as file:
                for start in range(0, size, MIB):
                    file.write(noise.randbytes(min(MIB, size - start)))
        vault.sync()
    with pool.session(tenant) as session:
        rows = {name: session.query(f"SELECT count(*) FROM {name}")[0][0] for name in TABLES}
        return rows, session.query(_BYTES, list(TABLES))[0][0] - before


@click.command(params=[JSON_OPTION])
def command(json_file: Path | None) -> None:
    """Write files of three sizes through a mount of a server, and count the catalog's rows."""
    figures = []
    with dev_server() as server, closing(Pool(server.env["BVFS_DATABASE_URL"])) as pool:
        for size, files in _SAMPLES.items():
            progress(f"Writing {files:,} of {format_size(size)}")
            rows, kept = _sample(server, pool, size, files)
            what, scale = f"A TiB in files of {format_size(size)}", _TIB / (size * files)
            figures.append(Figure(f"{what}: chunk rows", rows["chunk"] * scale, ""))
            figures.append(Figure(f"{what}: all rows", sum(rows.values()) * scale, ""))
    # Only the last sample has enough rows to outweigh the pages that are half empty.
    figures.append(Figure("Postgres keeps for a row, with indexes", kept / sum(rows.values()), "B"))
    publish(figures, json_file)
