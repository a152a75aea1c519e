"""`grep --history`."""

import json
from collections import Counter
from contextlib import chdir

import pytest

from bvfs.content.reader import Reader
from tests.mounts import bvfs_here


@pytest.fixture
def here(mount):
    with chdir(mount.path):
        yield mount


def asked(*words):
    return json.loads(bvfs_here(*words, "--json", check=False).stdout)


def found(*words):
    return [(each["path"], each["version"]) for each in asked("grep", "--history", "key", *words)]


def test_each_version_is_found_once_under_the_name_and_number_that_cat_takes(here):
    here.shell(
        """mkdir d gone node_modules; echo key 1 > d/a; sed -i s/1/2/ d/a; echo none > d/a
        mv d/a d/b; mv d e; echo key 3 > gone/f; rm -r gone; echo key 4 > node_modules/x
        echo key 5 > v; mv v v~; echo key 6 > v; rm v~ v; echo key 7 > kind; rm kind; mkdir kind
        echo key 8 > kind/f; ln kind/f twin"""
    )
    expected = [("e/b", 1), ("e/b", 2), ("gone/f", 1), ("kind", 1), ("kind/f", 1), ("twin", 1)]
    assert found() == [*expected, ("v", 1), ("v", 2)]
    for each in asked("grep", "--history", "key"):
        shown = bvfs_here("cat", each["path"], "--version", each["version"]).stdout
        assert shown.splitlines()[each["line"] - 1] == each["text"]
    assert ("node_modules/x", 1) in found("--all")
    assert found("gone") == [("gone/f", 1)]
    assert bvfs_here("grep", "--history", "2", "e/b").stdout == "e/b@2:1:key 2\n"
    assert "never existed" in bvfs_here("grep", "--history", "key", "no", check=False).stderr
    bvfs_here("prune", "e", "--keep", 2)
    assert found("e") == [("e/b", 2)]


def test_each_distinct_content_is_read_once(here, monkeypatch):
    here.shell(
        """seq 99 | sed s/^/key/ > a; for n in $(seq 450); do echo $n > m$n; done; cp a z
        (seq 900000; echo key) > big; cp big zbig; echo > a; cp z a"""
    )
    reads, real = Counter(), Reader.stream

    def stream(reader, content):
        reads[content.manifest, content.size] += 1
        return real(reader, content)

    monkeypatch.setattr(Reader, "stream", stream)
    assert found("-l") == [("a", 1), ("a", 3), ("big", 1), ("z", 1), ("zbig", 1)]
    assert set(reads.values()) == {1}
    reads.clear()
    assert len(found()) == 3 * 99 + 2 and set(reads.values()) == {1}
