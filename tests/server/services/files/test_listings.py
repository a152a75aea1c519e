import random
from contextlib import suppress
from typing import get_args

import pytest

from bvfs.catalog.rows import Rows
from bvfs.folder.layout import VaultFolder
from bvfs.model import activities
from bvfs.model import operations as ops
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT
from bvfs.model.progress import SILENT
from bvfs.model.records import EMPTY
from bvfs.namespace import paths
from bvfs.namespace.rules import tree_rules
from bvfs.replica import migrate
from bvfs_server.db import listed
from bvfs_server.db.pipelines import Pipeline
from bvfs_server.db.writing import writing
from bvfs_server.services.files import edits, history, listings
from bvfs_server.services.files.listings import ListedItem, Paging, Sort
from bvfs_server.services.sharing.access import Ref
from tests.catalogs import TESTER
from tests.server.clients import new_file, new_folder
from tests.servers import administer
from tests.vaults import driving

OWNER = "owner@example.org"
NAMES = b"a", b"b", b"c", b"\xff"


def apply(tenant, operations, by=TESTER):
    with writing(tenant.server.pool, tenant.id) as tx:
        for operation in operations:
            tree_rules.apply(tx, operation, by)


def page(tenant, path=b"", sort="name", number=1):
    return listings.of_folder(tenant.server, tenant.caller, Ref(path=path), Paging(sort, number))


def test_names_sort_as_people_read_them():
    names = [
        *(".hidden", "1", "02", "2", "10", "9" * 200, "a", "Ärger", "arm", "ete", "Été", "étoile"),
        *("file", "file.txt", "file (2).txt", "file (10).txt", "file2", "File3", "file\uff14"),
        *("file10", "Łódź", "lot", "v1.9", "v1.10", "Zoo", "арка", "Борис", "\ufdfa" * 85),
    ]
    wanted = [name.encode() for name in names] + [b"\xfe", b"\xff"]
    assert sorted(set(wanted), key=listed.sort_name) == wanted


def test_every_order_holds_across_pages_with_folders_first(tenant):
    chance = random.Random(1)
    for author in "bob", "ann":
        made = [new_folder(b"%s dir %d" % (author.encode(), n)) for n in range(60)]
        made += [new_file(b"%d \xff %s" % (n, author.encode())) for n in range(110)]
        times = [ops.SetAttrs(1, op.node, mtime=chance.randrange(-9, 9) * 2**66) for op in made]
        apply(tenant, made + times, activities.begin(author, "test"))
    for name in b"3", b"100", b"\xef\xb7\xba" * 85:
        edits.put(tenant.server, tenant.caller, Ref(path=name), [b"x" * len(name)])
    with tenant.session() as session:
        found = Rows(session).listing(ROOT)
    authors = {b"ann": "ann", b"bob": "bob"}
    every = [
        ListedItem(b"/" + name, node, authors.get(name[:3], authors.get(name[-3:])) or OWNER)
        for name, node in found
    ]
    for sort in get_args(Sort):
        pages = [page(tenant, sort=sort, number=number) for number in (1, 2, 3, 4)]
        assert pages == [listings.arranged(every, Paging(sort, number)) for number in (1, 2, 3, 4)]
        kinds = [item.node.is_folder for each in pages for item in each.items]
        assert kinds == [True] * 120 + [False] * 223
    assert [item.node.size for item in page(tenant, sort="-size", number=2).items[20:24]] == [
        *(255, 3, 1, 0)
    ]
    assert page(tenant, number=99).places == range(300, 343)


def test_the_table_follows_any_changes(tenant):
    chance = random.Random(2)

    def operation(tx):
        path, node = chance.choice(tree := list(paths.walk(tx, tx.node(ROOT))))
        to = chance.choice([each.id for _, each in tree if each.is_folder]), chance.choice(NAMES)
        if not path or chance.random() < 0.3:
            return chance.choice([new_file, new_folder])(to[1], parent=to[0])
        place, other = paths.place(tx, b"/" + path), tx.child(*to)
        return chance.choice([
            ops.Unlink(1, node.id, *place),
            ops.Link(1, node.id, *to),
            ops.Rename(1, node.id, *place, *to, other and other.id),
            ops.Rename(1, node.id, *place, *to, other and other.id, exchange=True),
            ops.Save(1, node.id, node.version, EMPTY, chance.randrange(99)),
            ops.SetAttrs(1, node.id, mtime=chance.randrange(99)),
        ])  # fmt: skip

    for number in range(60):
        with writing(tenant.server.pool, tenant.id) as tx:
            for _ in range(chance.randrange(1, 8)):
                with suppress(BvfsError):
                    tree_rules.apply(tx, operation(tx), activities.begin(f"{number}", "test"))
        with tenant.session() as session:
            kept = session.query(table := "SELECT * FROM listed ORDER BY parent, name")
            listed.rebuild(session)
            assert kept == session.query(table)
    assert len(kept) > 15


@pytest.mark.parametrize(
    "damage", ["DELETE FROM listed", "UPDATE listed SET size = 1", "UPDATE listed SET name = 'b'"]
)
def test_check_notices_a_wrong_listing_and_rebuild_mends_it(tenant, damage):
    apply(tenant, [new_file(b"a")])
    with tenant.session() as session:
        session.query(damage)
    [problem] = tenant.check()
    assert "bvfs-server rebuild listing" in problem.cause
    administer(tenant.server.settings, "rebuild", "listing", "--tenant", tenant.name)
    assert [item.path for item in page(tenant).items] == [b"/a"]


def test_a_prune_gives_no_folder_to_another_author(tenant):
    folder = new_folder(b"d")
    file = new_file(b"f", parent=folder.node)
    apply(tenant, [folder], activities.begin("ann", "test"))
    apply(tenant, [file, ops.Unlink(1, file.node, folder.node, b"f")], activities.begin("ann", "t"))
    other = new_file(b"g")
    apply(tenant, [other, ops.Unlink(1, other.node, ROOT, b"g")], activities.begin("bob", "test"))
    history.purge_trash(tenant.server, tenant.caller, Ref())
    listings.rebuild(tenant.server, tenant.id)
    assert page(tenant).items[0].author == ""


async def test_an_imported_vault_is_listed(by_hand, api, tenant, tmp_path):
    async with driving(tmp_path / "vault") as vault:
        await vault.write(b"/file", b"bytes")
        await vault.settle()
    migrate.to_server(VaultFolder(tmp_path / "vault"), api.url, SILENT)
    assert [(item.path, item.node.size) for item in page(tenant).items] == [(b"/file", 5)]


@pytest.mark.parametrize("sort", ["name", "-changed"])
def test_a_large_folder_costs_the_statements_and_rows_of_a_small_one(tenant, monkeypatch, sort):
    for name, count in (b"small", 100), (b"large", 1500):
        folder = new_folder(name)
        apply(tenant, [folder, *(new_file(b"%d" % n, parent=folder.node) for n in range(count))])
    sent, send = [], Pipeline.send
    monkeypatch.setattr(Pipeline, "send", lambda self, some: (sent.extend(some), send(self, some)))
    costs = set()
    for path, number in (b"small", 1), (b"large", 1), (b"large", 8), (b"large", 15):
        sent.clear()
        assert len(page(tenant, path, sort, number).items) == 100
        costs.add((len(sent), sum(len(statement.rows) for statement in sent)))
    assert len(costs) == 1
    fetched = """SELECT sum(idx_tup_fetch + seq_tup_read) FROM pg_stat_xact_user_tables
        WHERE relname IN ('node', 'entry', 'version', 'change')"""
    with tenant.session() as session:
        large, [(before,)] = paths.require(Rows(session), b"/large"), session.query(fetched)
        listings.read(session, b"/large", large, Paging(sort, 8))
        assert 200 <= session.query(fetched)[0][0] - before < 300  # An entry and a node for each.
