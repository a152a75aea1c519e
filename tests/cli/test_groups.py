import json
import sqlite3
from contextlib import closing


def opened(path):
    database = sqlite3.connect(path, isolation_level=None)
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("CREATE TABLE IF NOT EXISTS t (row)")
    return closing(database)


def rows(path):
    with opened(path) as database:
        return [row for (row,) in database.execute("SELECT row FROM t")]


def test_rows_that_were_only_in_a_log_survive_a_fork_a_merge_a_prune_and_a_restore(mount):
    top = mount.path
    (top / "p").mkdir()
    with opened(top / "p/app.db") as database:
        database.execute("INSERT INTO t VALUES (1)")
        seq = json.loads(mount.bvfs("fork", top / "p", top / "f", "--json").stdout)["seq"]
    mount.bvfs("prune", top, "--keep", "2")
    mount.bvfs("trash", "purge", top)
    assert rows(top / "f/app.db") == [1]

    with opened(top / "p/app.db") as ours, opened(top / "f/app.db") as theirs:
        ours.execute("INSERT INTO t VALUES (2)")
        theirs.execute("INSERT INTO t VALUES (3)")
        done = mount.bvfs("merge", top / "f", "--json", check=False)
    assert [each["path"] for each in json.loads(done.stdout)["conflicts"]] == ["app.db"]

    mount.bvfs("restore", top / "p/app.db", "--version", "1", "--to", top / "copy.db")
    assert rows(top / "copy.db") == [1]
    done = mount.bvfs("restore", top / "p/app.db", "--at", f"@{seq}", "--json")
    assert "app.db-wal" in [each["path"] for each in json.loads(done.stdout)["changes"]]
    assert rows(top / "p/app.db") == [1]


def test_each_report_says_how_many_paths_it_left_out(mount):
    mount.shell("mkdir -p p/node_modules p/.git; echo >p/node_modules/old; bvfs fork p f")
    work, script = mount.path / "f", "echo >a; echo >.a.swp; echo >.git/x; rm node_modules/old"
    ran = mount.bvfs("exec", "--json", "sh", "-c", script, cwd=work)
    assert json.loads(ran.stdout)["left_out"] == 3
    assert "Left out 3 paths" in ran.stderr
    for words, count in (["diff", "--json"], 3), (["trash", "list"], 1), (["merge"], 2):
        assert f"Left out {count} path" in mount.bvfs(*words, work).stderr
    assert json.loads(mount.bvfs("merge", work, "--json").stdout)["left_out"] == 2
    for words in ["diff"], ["trash", "list"], ["merge"]:
        assert "Left out" not in mount.bvfs(*words, work, "--all").stderr
    assert "Left out" not in mount.bvfs("merge", work).stderr
