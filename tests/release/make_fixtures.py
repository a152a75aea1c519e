"""Makes this release's fixtures. It is no test: scripts/make-fixtures runs it by name."""

import json
import os
import shutil
import uuid
from contextlib import closing, nullcontext

import pytest

from bvfs.catalog import replication
from bvfs.catalog.sqlite.connection import CatalogReader
from bvfs.model import operations
from bvfs_server.settings import Settings
from tests.mounts import Mount, bvfs_here
from tests.release import dumps, specimen, team
from tests.release.survey import TOP, survey
from tests.servers import administer, http_client, running_api
from tests.services import set_environment

OTHER_SETTINGS = ("--encrypt", "--hash", "sha256", "--chunking", "whole")


@pytest.fixture
def bucket_name(minio, monkeypatch):
    set_environment(monkeypatch, minio.environment())
    minio.make_bucket(name := uuid.uuid4().hex)
    return name


def test_make(root, folder, tmp_path, bucket_name, minio, new_database, monkeypatch):
    """The old ones are replaced only once all the new ones are made."""
    target, made = dumps.FIXTURES / dumps.RELEASE, tmp_path / "made"
    if target.exists() and not os.environ.get("BVFS_REPLACE_FIXTURES"):
        pytest.fail(
            f"{dumps.RELEASE} has fixtures. If it was released, raise the version in "
            "pyproject.toml. If not, run scripts/make-fixtures --replace.",
            pytrace=False,
        )
    made.mkdir()
    monkeypatch.setenv("BVFS_PASSPHRASE", dumps.PASSPHRASE)
    flags = {
        "plain": (),
        "other-settings": OTHER_SETTINGS,
        "bucket": ("--store", f"s3://{bucket_name}/vault"),
    }
    for name in *flags, "server":
        (work := folder / name).mkdir()
        if name == "server":
            store = minio.make_bucket(uuid.uuid4().hex)
            settings = Settings(new_database(), f"{store}/home")
            expected = make_server(folder, work, settings, monkeypatch)
            dumps.dump_bucket(store.removeprefix("s3://"), work / "bucket")
        else:
            expected = make_vault(Mount(folder / "mnt", work / "vault"), flags[name])
        if name == "bucket":
            dumps.dump_bucket(bucket_name, work / "bucket")
        dumps.keep(work, expected, made / f"{name}.tar.gz")
    (made / "formats.json").write_text(json.dumps(dumps.FORMATS, indent=2) + "\n")
    if target.exists():
        shutil.rmtree(target)
    shutil.copytree(made, target)


def make_vault(mount, flags):
    bvfs_here("init", mount.vault, *flags)
    embedded = "--store" not in flags
    try:
        # A bucket's cache would mend the damage.
        with specimen.quarantine(mount.vault) if embedded else nullcontext():
            if embedded:  # A bucket refuses a clock that is so wrong.
                specimen.clock_ahead(mount.vault)
            mount.mount()
            bvfs_here("config", mount.path, "retention", team.FOR_EVER)
            bvfs_here("config", mount.path, "scratch", "*.scratch")
            specimen.fill(mount)
        elsewhere = () if embedded else ("quarantine", "setback")
        require_every_kind(mount.vault, but=("latecomer", *elsewhere))
        expected = {"survey": survey(mount.path), "config": config_of(mount)}
        if not embedded:
            bvfs_here("pin", mount.path / TOP / "project")
            expected["pins"] = [f"/{TOP}/project"]
        return expected | {"unsaved": specimen.crash(mount)}
    finally:
        mount.abandon()


def config_of(mount):
    config = json.loads(bvfs_here("config", mount.path, "--json").stdout)
    return {name: value for name, value in config.items() if name != "store"}


def require_every_kind(vault, but):
    tables = {*replication.TABLES, "unneeded", "stray", "quarantine"} - {*but}
    with closing(CatalogReader(vault / "catalog.db")) as rows:
        empty = [name for name in tables if not rows.query(f"SELECT 1 FROM {name}")]
        journal = rows.query("SELECT operation FROM change")
    # A vault of its own withholds nothing, and a prune forgets its own erasures.
    forgotten = {operations.Erase, operations.Purge, operations.Withheld}
    absent = (
        {*operations.Operation.__args__}
        - forgotten
        - {type(operations.decode(op)) for (op,) in journal}
    )
    assert not (empty or absent), f"Add to specimen.py what makes these: {empty} {absent}"


def make_server(folder, work, settings, monkeypatch):
    administer(settings, "migrate")
    tokens = team.enrol(settings, settings.store_url.removesuffix("/home"))
    monkeypatch.setenv("BVFS_TOKEN", tokens["owner"])
    mount = Mount(folder / "mnt", work / "vault")
    guest = Mount(folder / "guest", work / "guest", env={"BVFS_TOKEN": tokens["guest"]})
    try:
        with running_api(settings, folder) as api, http_client(api.url, tokens["owner"]) as http:
            with team.quarantine(settings, http):
                specimen.fill(mount.mount("--server", api.url, "--device", "laptop"))
            team.arrive_late(mount, api, http)
            expected = {"store": settings.store_url, "tokens": tokens, **team.share(mount, http)}
            guest.mount("--server", api.url, "--device", "guest", "--path", f"/{TOP}/project")
            assert (guest.path / "plan.md").read_text()
            (guest.path / "parked").write_text("A guest who may only view wrote this.\n")
            assert guest.bvfs("sync", guest.path, check=False).returncode == 1
            guest.kill()
            administer(settings, "rebuild", "meter")
            administer(settings, "webhook", "add", api.url, *team.TENANT)
            administer(settings, "worker", "--once", "tiering", "backup")
            expected |= {"survey": survey(mount.path), "team": team.survey_team(settings, http)}
        expected["unsaved"] = specimen.crash(mount)  # With the server away, so it is pending too.
    finally:
        mount.abandon()
        guest.abandon()
    dumps.dump_database(settings.database_url, work / "database")
    return expected
