import errno

import psycopg
import pytest

from bvfs.content import manifest
from bvfs.model import operations as ops
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT
from bvfs.model.records import Content
from bvfs.protocol import wire
from bvfs_server.db import roles
from bvfs_server.db.connections import connect
from bvfs_server.services.events import outbox
from tests.server.clients import digest, new_file, new_folder, pack_of

SECRET = b"another tenant's secret"


def refusal(attempt, *arguments):
    with pytest.raises(BvfsError) as caught:
        attempt(*arguments)
    return caught.value.errno


def test_contained(device, tenant, stranger, other_tenant):
    theirs, folder = stranger.save(b"secret", SECRET), new_folder(b"folder")
    root, pages = manifest.build([manifest.Run(digest(SECRET), 0, 1)] * 20, digest)
    long = Content(root, 20, 20, None)
    stranger.apply(folder, new_file(b"long", long), pages=pages.values())
    staged, _ = stranger.stage(pack_of(b"staged"))
    before = stranger.pull(0)

    hashes = (digest(SECRET),), tuple(pages)
    assert device.call(wire.NEGOTIATE, *hashes) == (*hashes, ())
    assert device.call(wire.RESOLVE, hashes[0]) == ((), ())
    assert refusal(device.call, wire.COMMIT_PACK, staged) == errno.ENOENT
    assert refusal(device.call, wire.PULL, stranger.id, 1, 0, 0, 0) == errno.ENOENT
    assert refusal(device.call, wire.PUSH, stranger.id, 1, 2, (), ()) == errno.ENOENT
    assert (
        refusal(device.call, wire.HELLO, wire.FORMAT, stranger.id, "n", b"/folder", 0)
        == errno.ENOENT
    )
    for content in theirs.content, long:
        assert refusal(device.apply, new_file(b"mine", content)) == errno.ENODATA
    for operation in (
        ops.Link(1, theirs.node, ROOT, b"mine"),
        ops.Unlink(1, theirs.node, ROOT, b"secret"),
        ops.Rename(1, theirs.node, ROOT, b"secret", ROOT, b"mine"),
        ops.SetAttrs(1, theirs.node, 0),
        ops.Save(1, theirs.node, 1, theirs.content, None),
        ops.Fork(1, ROOT, folder.node, "mine"),
        ops.Erase(1, ((theirs.node, 1),), True),
        ops.Purge(1, (theirs.node,)),
    ):
        assert device.push(operation).outcomes[0].seq == 1
    device.call(wire.COLLECT, 0, False)

    published = []
    while outbox.drain_one(tenant.server.pool, tenant.id, published.extend):
        pass
    assert [(event.tenant, event.seq) for event in published] == [(str(tenant.id), 1)]
    assert b"secret" not in repr(device.pull(0)).encode()
    assert stranger.pull(0) == before


def test_a_signed_url_opens_only_its_own_object(device, tenant, stranger, other_tenant):
    urls = []
    for each in device, stranger:
        each.save(b"a", SECRET)
        urls.append(each.call(wire.RESOLVE, (digest(SECRET),)).packs[0][1].url)
    (mine, query), (theirs, _) = (url.split("?") for url in urls)
    assert device.fetch("GET", wire.Signed(f"{mine}?{query}")).status_code == 200
    for url in f"{theirs}?{query}", f"{mine}?{query.replace('expires=', 'expires=9')}":
        assert device.fetch("GET", wire.Signed(url)).status_code == 403


def test_no_table_shows_or_takes_another_tenants_rows(server, postgres, tenant, other_tenant):
    """Each table gets a row of the other tenant's, in a transaction that is rolled back."""
    blanks = {
        "boolean": "false",
        "bytea": "''",
        "bigint": "0",
        "text": "'member'",
        "timestamp with time zone": "now()",
        "tenant": "%(other)s",
        "uuid": "%(account)s",
    }
    columns = """SELECT table_name, array_agg(column_name::text),
        array_agg(CASE column_name WHEN 'tenant_id' THEN 'tenant' ELSE data_type::text END)
        FROM information_schema.columns
        WHERE table_schema = 'public' AND (is_nullable = 'NO' OR column_name = 'tenant_id')
        GROUP BY 1"""
    with connect(postgres.url) as owner, owner.transaction(force_rollback=True):
        policies = {name for (name,) in owner.execute("SELECT tablename FROM pg_policies")}
        tables = [table for table in owner.execute(columns) if table[0] in policies]
        assert {name for name, *_ in tables} == policies
        ids = {"other": other_tenant.id, "account": other_tenant.caller.account}
        inserts = {
            name: f"""INSERT INTO {name} ({", ".join(fields)}) VALUES
                ({", ".join(blanks.get(kind, "'0'") for kind in kinds)})
                ON CONFLICT DO NOTHING"""
            for name, fields, kinds in tables
        }
        owner.execute("SET LOCAL session_replication_role = replica")  # No foreign keys.
        for insert in inserts.values():
            owner.execute(insert, ids)
        owner.execute(f"SET LOCAL ROLE {roles.name_of(owner)}")
        for name, insert in inserts.items():
            for viewer in other_tenant.id, "", tenant.id:
                owner.execute("SELECT set_config('bvfs.tenant', %s, true)", (str(viewer),))
                seen = {row[0] for row in owner.execute(f"SELECT tenant_id FROM {name}")}
                assert seen == {viewer} if viewer == other_tenant.id else seen <= {viewer}, name
            with pytest.raises(psycopg.errors.InsufficientPrivilege), owner.transaction():
                owner.execute(insert, ids)
