"""An activity keeps its id wherever its changes go."""

from dataclasses import replace

from bvfs.model.limits import MIB
from bvfs_server.dev.processes import start_api
from bvfs_server.services.accounts import tenants
from bvfs_server.services.backup import backups
from tests.mounts import Mount, noise, run
from tests.server.rest import Rest
from tests.server.services.upkeep.test_recovery import recovered
from tests.server.sharing import new_user, share
from tests.servers import http_client, running_api


def programs(entries):
    return {each["id"]: each["program"] for each in entries}


def timeline(mount):
    return programs(mount.json("timeline", mount.path))


def do(mount, *commands):
    for command in commands:
        run(*command.split(), cwd=mount.path)


def test_an_id_outlives_a_rebase_a_conflict_and_parking(
    network, mount_replica, tenant, http, folder
):
    (folder / "big").write_bytes(noise("big", 2 * MIB))
    rest, mount = Rest(http), mount_replica("one", url=network.url)
    do(mount, "touch notes")
    mount.sync()
    network.go_offline()
    do(mount, "truncate -s 5 notes", f"cp {folder}/big big", "mkdir beside")
    offline = timeline(mount)
    assert sorted(offline.values()) == ["cp", "mkdir", "touch", "truncate"]
    rest.put("notes", b"first to arrive")
    tenants.set_quota(tenant.server.pool, tenant.id, MIB)
    network.heal()
    assert "quota" in mount.bvfs("sync", mount.path, check=False).stderr
    assert offline.items() < timeline(mount).items()
    assert "cp" not in programs(rest.activities()).values()
    tenants.set_quota(tenant.server.pool, tenant.id, 3 * MIB)
    mount.sync()
    assert offline.items() < timeline(mount).items() == programs(rest.activities()).items()
    (conflict,) = rest.activities(program="truncate")
    assert "conflict" in conflict["paths"][0]
    mount.bvfs("undo", conflict["id"], cwd=mount.path)
    mount.sync()
    assert rest.names() == ["beside", "big", "notes"] and rest.read("notes") == b"first to arrive"
    assert rest.activities()[0]["undoes"] == conflict["id"]


def test_an_id_outlives_migrate_a_backup_and_recover(
    server, tenant, new_database, folder, tmp_path
):
    lost = replace(server.settings, database_url=new_database())
    with (
        running_api(server.settings, tmp_path) as api,
        http_client(api.url, tenant.token) as http,
        Mount(folder / "own", folder / "own.vault", env={"BVFS_TOKEN": tenant.token}) as own,
    ):
        do(own.mount(), "echo 1 > forgotten; rm forgotten")
        do(own, "touch embedded")
        own.bvfs("trash", "purge", own.path)
        embedded = timeline(own)
        own.umount()
        own.bvfs("migrate", "--vault", own.vault, "--to", api.url)
        assert programs(Rest(http).activities()) == embedded
        backups.back_up(server, tenant.id)
        do(own.mount(), "mv embedded moved")
        own.sync()
        assert len(every := timeline(own)) == 2
        api.kill()
        recovered(tenant, lost)
        api.child = start_api(lost, tmp_path / "api.log", int(api.url.rpartition(":")[2]))
        own.sync()
        assert programs(Rest(http).activities()) == timeline(own) == every
        own.umount()
        own.check()
        own.vault.rename(own.vault.with_suffix(".checked"))  # Its server is about to end.


def test_a_guest_undoes_their_own_commands_one_by_one(network, mount_replica, api, tenant, http):
    rest = Rest(http)
    rest.put("shared/notes", b"one\n", **{"User-Agent": "secret"})
    rest.put("shared/doomed", b"doomed")
    with new_user(api, tenant) as guest:
        share(http, "shared", user=guest.email, permission="edit")
    mount = mount_replica("guest", "--path", "/shared", url=network.url, token=guest.token)
    assert (mount.path / "notes").read_text() == "one\n"
    network.go_offline()
    do(mount, "sed -i s/one/two/ notes", "rm doomed", "sed -i s/two/three/ notes")
    own = {each: program for each, program in timeline(mount).items() if program}
    assert list(own.values()) == ["sed", "rm", "sed"]
    rest.put("shared/theirs", b"a member's", **{"User-Agent": "secret"})
    network.heal()
    mount.sync()
    seen = timeline(mount)
    assert dict(list(seen.items())[:3]) == own and set(list(seen.values())[3:]) == {""}
    assert programs(rest.activities()).keys() & seen.keys() == own.keys()
    log = mount.json("log", mount.path / "notes")
    assert sorted(each["program"] or "" for each in log) == ["", "sed", "sed"]
    for text, count in (b"two\n", 2), (b"two\n", 3), (b"one\n", 3):
        mount.bvfs("undo", cwd=mount.path)
        mount.sync()
        assert (rest.read("shared/notes"), len(rest.names("shared"))) == (text, count)
    assert rest.read("shared/doomed") == (mount.path / "doomed").read_bytes() == b"doomed"
    assert "left to undo" in mount.bvfs("undo", cwd=mount.path, check=False).stderr
    assert rest.read("shared/theirs") == b"a member's"
    assert {each["id"] for each in rest.activities() if each["undone_by"]} == own.keys()
