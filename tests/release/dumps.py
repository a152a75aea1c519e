"""Where fixtures lie, and moving folders, buckets and databases into them and out."""

import json
import tomllib
from contextlib import suppress
from pathlib import Path

import boto3

from bvfs.catalog.sqlite import schema
from bvfs.content import manifest, pack
from bvfs.folder import settings
from bvfs.upkeep.backup import archive
from bvfs_server.db import migrate
from bvfs_server.db.connections import connect
from tests.mounts import REPOSITORY, run

FIXTURES = Path(__file__).parent / "fixtures"
RELEASE = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]["version"]
PASSPHRASE = "a fixture's passphrase, naïve"
FORMATS = {
    "folder": settings.FORMAT,
    "catalog": len(schema.MIGRATIONS),
    "pack": pack.FORMAT,
    "manifest": manifest.FORMAT,
    "objects": archive.FORMAT,
    "database": migrate.FORMAT,
}
_PASSING = ("ballast", "bvfs.log", "control.sock", "catalog.db-shm", "index.db-shm")


def keep(folder, expected, fixture):
    (folder / "expected.json").write_text(json.dumps(expected, indent=1))
    run("tar", "-czSf", fixture, *(f"--exclude={name}" for name in _PASSING), "-C", folder, ".")


def unpack(fixture, folder):
    """Gives what the release that made it found in it."""
    run("tar", "-xzf", fixture, "--no-overwrite-dir", "-C", folder)
    return json.loads((folder / "expected.json").read_text())


def dump_bucket(name, folder):
    client = boto3.client("s3")
    for key in _keys(client, name):
        (path := folder / name / key).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(client.get_object(Bucket=name, Key=key)["Body"].read())


def _keys(client, bucket):
    pages = client.get_paginator("list_objects_v2").paginate(Bucket=bucket)
    return [each["Key"] for page in pages for each in page.get("Contents", [])]


def load_bucket(folder):
    """Under its old name, which the vault or the database holds."""
    client, (bucket,) = boto3.client("s3"), folder.iterdir()
    with suppress(client.exceptions.BucketAlreadyOwnedByYou):
        client.create_bucket(Bucket=bucket.name)
    for key in _keys(client, bucket.name):
        client.delete_object(Bucket=bucket.name, Key=key)
    for path in filter(Path.is_file, bucket.rglob("*")):
        key = str(path.relative_to(bucket))
        client.put_object(Bucket=bucket.name, Key=key, Body=path.read_bytes())


def dump_database(url, folder):
    """Its migrations and its rows. Unlike pg_dump's output, they load into an older Postgres."""
    folder.mkdir()
    for file in migrate.MIGRATIONS:
        (folder / file.name).write_bytes(file.read_bytes())
    tables = "SELECT tablename FROM pg_tables WHERE schemaname = 'public'"
    with connect(url) as owner:
        for (table,) in owner.execute(tables).fetchall():
            with owner.cursor().copy(f'COPY "{table}" TO STDOUT') as rows:
                (folder / f"{table}.rows").write_bytes(b"".join(rows))


def load_database(url, folder):
    with connect(url) as owner, owner.transaction():
        owner.execute("CREATE TABLE migration (name text PRIMARY KEY)")
        for file in sorted(folder.glob("*.sql")):
            owner.execute(file.read_bytes())
        owner.execute("SET LOCAL session_replication_role = replica")  # Rows come in any order.
        for file in folder.glob("*.rows"):
            owner.execute(f'DELETE FROM "{file.stem}"')
            with owner.cursor().copy(f'COPY "{file.stem}" FROM STDIN') as rows:
                rows.write(file.read_bytes())
