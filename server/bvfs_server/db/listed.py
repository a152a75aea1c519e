"""The present's names in each order that a folder's page offers, so that no page sorts a folder.

Each write keeps the table in line. It holds nothing that the catalog does not.
"""

import re
import unicodedata
from collections.abc import Collection

from bvfs.catalog.rows import NODE_COLUMNS, PAGE_ROWS, node_of
from bvfs.model.ids import LIVE, NOW, NodeId
from bvfs.model.operations import Place
from bvfs.model.records import Node
from bvfs.model.text import as_text
from bvfs_server.db.connections import DbSession

_KEY_BYTES = 512  # One character can stand for eighteen, and a row of an index has a limit.
_NUMBER = re.compile(r"\d+")
# Accents go. A dot comes first, so that `plan.txt` stands before `plan (2).txt`.
_PLAIN = str.maketrans(
    dict.fromkeys(map(chr, range(0x300, 0x370)), "")
    | dict(zip(".øłđðħ\u0131", "\1olddhi", strict=True))
    | {"æ": "ae", "œ": "oe"}
)
_IN_FOLDER = "FROM listed WHERE parent = ?1 AND name <> '.bvfs'"
_PAGE = f"""SELECT l.name, l.author, n.* FROM (
        SELECT name, author {_IN_FOLDER} AND is_folder = {{}} ORDER BY {{}} OFFSET ?2 LIMIT ?3) l,
    LATERAL (SELECT node FROM entry WHERE parent = ?1 AND name = l.name AND until > {NOW}
        ORDER BY until LIMIT 1) e,
    LATERAL (SELECT {NODE_COLUMNS} FROM node WHERE id = e.node AND until > {NOW}
        ORDER BY until LIMIT 1) n"""


def sort_name(name: bytes) -> bytes:
    """Orders names as people do: `file2` before `File10`, and `été` beside `ete`."""
    text = unicodedata.normalize("NFKD", as_text(name)).casefold().translate(_PLAIN)
    key = _NUMBER.sub(_by_value, text).encode(errors="surrogatepass")
    return key[:_KEY_BYTES] + b"\0" + name


def _by_value(number: re.Match[str]) -> str:
    digits = str(int(number[0]))
    return f"0{chr(len(digits))}{digits}"


def update(session: DbSession, places: Collection[Place], nodes: Collection[NodeId]) -> None:
    """Call it once the rows of these names and nodes are written."""
    if places or nodes:
        parents, names = [parent for parent, _ in places], [name for _, name in places]
        call = "CALL relist(?::bytea[], ?::bytea[], ?::bytea[], ?::bytea[])"
        session.defer(call, parents, names, list(map(sort_name, names)), list(nodes))


def rebuild(session: DbSession) -> None:
    """For a tree whose rows did not come from operations."""
    session.query("DELETE FROM listed")
    session.query(f"DECLARE names CURSOR FOR SELECT parent, name FROM entry WHERE until = {LIVE}")
    while places := session.query(f"FETCH {PAGE_ROWS} FROM names"):
        update(session, places, ())
    session.query("CLOSE names")


def differences(session: DbSession) -> int:
    """How many names it has wrongly, or lacks. Not authors, whose changes may be forgotten."""
    sql = f"""SELECT count(*) FROM listed l FULL JOIN (
            SELECT parent, name, f.* FROM entry, listed_facts(node) f WHERE until = {LIVE}
        ) e USING (parent, name)
        WHERE (l.is_folder, l.size, l.mtime) IS DISTINCT FROM (e.is_folder, e.size, e.mtime)"""
    return int(session.query(sql)[0][0])


def counts(session: DbSession, folder: NodeId) -> tuple[int, int]:
    """Its folders, and all else in it."""
    sql = f"SELECT count(*) FILTER (WHERE is_folder), count(*) {_IN_FOLDER}"
    [(folders, total)] = session.query(sql, folder)
    return folders, total - folders


def stretch(
    session: DbSession, folder: NodeId, column: str, places: range, *, folders: bool, back: bool
) -> list[tuple[bytes, str, Node]]:
    """The names at these places of an order, with authors and nodes, in no certain order."""
    keys = dict.fromkeys((column, "sort_name"))
    order = ", ".join(f"{key} DESC" if back else key for key in keys)
    # A plan that was made while the table was young would sort the whole folder.
    session.defer("SET LOCAL enable_sort = off")
    found = session.query(_PAGE.format(folders, order), folder, places.start, len(places))
    return [(name, author, node_of(tuple(node))) for name, author, *node in found]


def beside(session: DbSession, folder: NodeId, name: bytes) -> tuple[bytes | None, bytes | None]:
    """The names before and after this one, among those that are not folders'."""
    one = f"(SELECT name {_IN_FOLDER} AND NOT is_folder AND sort_name {{}} LIMIT 1)"
    sides = one.format("< ?2 ORDER BY sort_name DESC"), one.format("> ?2 ORDER BY sort_name")
    session.defer("SET LOCAL enable_sort = off")
    [(before, after)] = session.query(f"SELECT {', '.join(sides)}", folder, sort_name(name))
    return before, after


def authors(session: DbSession, nodes: Collection[NodeId]) -> dict[NodeId, str]:
    sql = "SELECT id, author FROM unnest(?::bytea[]) id, listed_facts(id)"
    return dict(session.query(sql, list(nodes)))
