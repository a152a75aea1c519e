"""`tag`, `meta`, `link`, `chat` and `find`, in this process, on a vault that is not mounted."""

import json
import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from blake3 import blake3
from click.testing import CliRunner

from bvfs.cli.main import bvfs
from bvfs.model.errors import BvfsError
from bvfs.model.limits import MESSAGE_BYTES
from tests.mounts import noise


class Commands:
    def __init__(self, plain, folder):
        self.vault, self.local = plain.vault, folder / "local"

    def __call__(self, words, *args, **options):
        args = [*words.split(), *map(str, args), "--vault", str(self.vault)]
        return CliRunner().invoke(bvfs, args, catch_exceptions=False, **options)

    def json(self, *args):
        return json.loads(self(*args, "--json").stdout)

    def paths(self, *args):
        return [each["path"] for each in self.json(*args)]

    def tags(self, *args):
        return [each["tag"] for each in self.json("tag list", *args)]

    def put(self, path, text="text", *flags):
        self.local.write_bytes(text if isinstance(text, bytes) else text.encode())
        self("put", self.local, path, *flags)


@pytest.fixture
def run(plain, folder):
    commands = Commands(plain, folder)
    commands.put("docs/a.md", "alpha word")
    commands.put("docs/b.txt", "beta word, and longer")
    return commands


def test_tags_are_normalised_have_a_colour_and_keep_their_past(run):
    run("tag add docs/a.md", "#Q3  Report", "CAFE\u0301", "café", "--colour", "#F80")
    run("tag add docs/b.txt CAFÉ")
    run("tag color café blue")
    run("snapshot create then")
    assert run.json("tag remove docs/a.md Café") == [{"tag": "q3-report", "color": "#ff8800"}]
    assert run.json("tag list")[0] == {"tag": "café", "color": "#0090ff", "count": 1}
    assert run.tags("docs/a.md", "--at", "then") == ["café", "q3-report"]
    assert run.paths("find docs --tag café --at then") == ["a.md", "b.txt"]
    assert run.json("log docs")[0]["change"] == "attributes"


def test_metadata_holds_any_text(run):
    run("meta set docs/a.md", "state=a=b", "empty=", "note=two\nlines \x1b[2J")
    run("meta set docs/b.txt state draft")
    assert run.json("meta remove docs/a.md empty") == {"note": "two\nlines \x1b[2J", "state": "a=b"}
    assert run("meta get docs/a.md note").stdout == "two\nlines \\x1b[2J\n"
    assert run("meta list docs/b.txt").stdout == "state=draft\n"
    assert run.paths("find --meta state=a=b") == ["docs/a.md"]
    assert run.paths("find --meta state") == ["docs/a.md", "docs/b.txt"]


@pytest.mark.parametrize(
    "args, cause",
    [
        (["tag add docs good", "a/b"], "cannot be a tag"),
        (["tag add docs good", " # "], "cannot be a tag"),
        (["tag add docs good", "x" * 256], "longer than 255"),
        (["tag add docs good", "\udcff"], "must be text"),
        (["tag add docs good --color plaid"], "not a colour"),
        (["tag add absent good"], "No such file"),
        (["meta set docs good=1 =2"], "cannot be a key"),
        (["meta set docs good=1", "big=" + "x" * 70_000], "longer than"),
        (["meta get docs absent"], "has no key"),
        (["link add docs docs"], "itself"),
        (["link remove docs docs/a.md"], "has no link"),
        (["chat append ../up text"], "cannot be a chat's id"),
        (["chat append c text --data", "{"], "not JSON"),
        (["chat append c text --data NaN"], "not JSON"),
        (["chat append c", " "], "empty"),
        (["chat show absent"], "no chat"),
        (["find --type sideways"], "not a type"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(run, args, cause):
    before = run.json("log")
    with pytest.raises(BvfsError, match=cause):
        run(*args)
    assert run.json("log") == before


def test_find_by_name_type_size_and_age(run):
    run.put("pics/Old.PNG", noise(1, 2048))
    os.utime(run.local, (0, 0))
    run("put", run.local, "pics/Old.PNG")
    run("tag add docs work")
    run("tag add docs/a.md work")
    assert run.paths("find --name *.md") == ["docs/a.md"]
    assert run.paths("find -i --name old.*") == ["pics/Old.PNG"]
    assert run.paths("find --type d") == ["docs", "pics"]
    assert run.paths("find --type image/* --type text/plain") == ["docs/b.txt", "pics/Old.PNG"]
    assert run.paths("find --min-size 11 --max-size 1K") == ["docs/b.txt"]
    assert run.paths("find --older-than 1y") == ["pics/Old.PNG"]
    assert run.paths("find --newer-than 1h --type f") == ["docs/a.md", "docs/b.txt"]
    assert run("find docs --tag work").stdout == "docs\ndocs/a.md\n"
    run("rm docs")
    assert run("find --tag work").exit_code == 1
    run("restore docs")
    assert run.paths("find --tag work --type file") == ["docs/a.md"]


def test_search_filters_before_it_limits(run):
    run("tag add docs/b.txt work")
    run("meta set docs/a.md state=draft")
    assert run.paths("search word --limit 1 --tag WORK") == ["docs/b.txt"]
    assert run.paths("search word --limit 1 --meta state=draft") == ["docs/a.md"]
    assert run("search word --tag work --meta state").exit_code == 1


def test_a_link_set_by_hand_follows_both_ends(run):
    run("link add docs/a.md docs/b.txt --relation cites")
    run("mv docs/b.txt c.txt")
    run("mv docs moved")
    assert run.json("link list moved/a.md") == [
        {"path": "/c.txt", "kind": "manual", "text": "cites"}
    ]
    assert run.paths("link backlinks c.txt") == ["/moved/a.md"]
    run("rm c.txt")
    assert run.paths("link list moved/a.md") == [None]
    run("link remove moved/a.md c.txt")
    assert run.paths("link list moved/a.md") == []


def test_a_fork_has_the_labels_and_its_merge_brings_back_what_changed(run):
    run("tag add docs/a.md kept dropped")
    run("link add docs/a.md docs/b.txt")
    run("fork docs fork")
    assert run.paths("link list fork/a.md") == ["/fork/b.txt"]
    run("tag add docs/a.md ours")
    run("tag add fork/a.md theirs")
    run("tag remove fork/a.md dropped")
    run("link add fork/b.txt fork/a.md")
    run("merge fork")
    assert run.tags("docs/a.md") == ["kept", "ours", "theirs"]
    assert run.paths("link backlinks docs/a.md") == ["/docs/b.txt"]
    run("tag remove docs/a.md theirs")
    run("cp fork/a.md fork/new.md")
    run("merge fork")
    assert run.tags("docs/a.md") == ["kept", "ours"]
    assert run.tags("docs/new.md") == ["kept", "theirs"]


def test_labels_pass_through_prune_purge_and_gc(run):
    run("tag add docs/a.md work")
    run("link add docs/a.md docs/b.txt")
    run.put("draft", "second")
    run("mv draft docs/a.md")
    run("rm docs/b.txt")
    for words in "prune --keep 1", "trash purge", "gc --grace 0":
        assert run(words).exit_code == 0
    assert run.paths("find --tag work") == ["docs/a.md"]
    assert run.paths("link list docs/a.md") == [None]


NOTE = """[b](../docs/b.txt#top), ![pic](<My Pic.png>), [again][ref], [[A|alias]], [[gone#part]]
[web](https://example.com/docs/a.md) [self](#here) [out](../../x) `[[code]]`

```
[fenced](../docs/a.md)
```

[ref]: /notes/My%20Pic.png
"""


@pytest.mark.parametrize("name", ["__init__", "_a_ b", "2*3*4", "Q&A", "a ~~b~~", "1. (x)"])
def test_a_wiki_links_name_is_no_markup(run, name):
    run.put(f"{name}.md")
    run.put("n.md", f"*See **[[{name}]]***".encode())
    assert run.paths("link list n.md") == [f"/{name}.md"]


@pytest.mark.parametrize(
    ("name", "saved"),
    [
        *(
            pytest.param("café", "See [[café]] for more.\n".encode(encoding), id=encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        pytest.param("café", "See [[café]], ".encode() + b"\x93pasted\x94\n", id="stray bytes"),
        pytest.param("café", "See [[café]].\n".encode() + bytes(4096), id="zeros"),
        pytest.param(
            "議事録",
            "来週の会議については、[[議事録]]を読んでください。よろしくお願いします。\n".encode(
                "cp932"
            ),
            id="cp932",
        ),
    ],
)
def test_links_are_read_in_each_encoding_that_search_reads(run, name, saved):
    run.put(f"{name}.md")
    run.put("n.md", saved)
    assert run.paths("link list n.md") == [f"/{name}.md"]
    assert run.paths(f"link backlinks {name}.md") == ["/n.md"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_links_are_read_from_markdown_and_outlast_moves(run, encoding):
    run.put("notes/n.md", NOTE.replace("\n", "\r\n").encode(encoding))
    run.put("notes/My Pic.png")
    pic = "/notes/My Pic.png"
    assert run.paths("link list notes/n.md") == ["/docs/b.txt", pic, pic, "/docs/a.md", None, None]
    assert run.json("link backlinks docs/a.md") == [
        {"path": "/notes/n.md", "kind": "wiki", "text": "A"}
    ]
    run("mv docs/b.txt renamed.txt")
    run("mv docs/a.md docs/z.md")
    run("mv notes/n.md n.md")
    assert run.paths("link list n.md")[:4] == ["/renamed.txt", pic, pic, "/docs/z.md"]
    assert run.paths("link backlinks renamed.txt") == ["/n.md"]
    assert run.paths("link backlinks docs/z.md") == ["/n.md"]
    run.put("n.md", "no links")
    assert run.paths("link backlinks renamed.txt") == []


def test_a_chat_gives_back_each_message_exactly(run):
    head = '<!-- message {"id": "1", "role": "system", "author": "", "time": ""} -->'
    texts = ["hello", f"quoted:\n{head}\n## system\n\n\\{head}", "\n ends\r\n\n", "## 日本語"]
    sent = [run.json("chat append c --role assistant --data", '["-->"]', text) for text in texts]
    assert [(each["text"], each["data"]) for each in sent] == [(text, ["-->"]) for text in texts]
    assert run.json("chat show c") == sent
    assert run.json("chat show c -n 1") == sent[-1:]
    assert "chats/c.md" in run("grep hello").stdout
    assert [each["id"] for each in run.json("chat list")] == ["c"]
    assert len(run.json("log chats/c.md")) == len(texts)
    run("prune --keep 1")
    assert run.json("chat show c") == sent


def test_a_chat_follows_a_restore_and_an_edit_of_its_file(run):
    run("chat append c -", input="one")
    run("chat append c two")
    run("restore chats/c.md --version 1")
    run.put("chats/c.md", run("cat chats/c.md").stdout.replace("one", "1").replace("\n", "\r\n"))
    run("chat append c three")
    assert [each["text"].strip() for each in run.json("chat show c")] == ["1", "three"]


def test_a_chat_outlives_blanks_at_the_ends_of_its_lines(run):
    run("chat append c one")
    run("chat append c two")
    run.put("chats/c.md", run("cat chats/c.md").stdout.replace("\n", " \t\n"))
    assert [each["text"].strip() for each in run.json("chat show c")] == ["one", "two"]


def test_a_piped_message_loses_its_mark_and_is_never_cut(run):
    longest = "é" * (MESSAGE_BYTES // 2)
    run("chat append c -", input=longest.encode("utf-8-sig"))
    for more in "x", "ééé":
        with pytest.raises(BvfsError, match="is longer than"):
            run("chat append c -", input=(longest + more).encode("utf-8-sig"))
    with pytest.raises(BvfsError, match="in UTF-8"):
        run("chat append c -", input="é".encode("cp1252"))
    assert [each["text"] for each in run.json("chat show c")] == [longest]


def test_ls_tells_what_each_node_is(run):
    run("chat append c hello")
    for name in "Plan B.canvas", "plan-b.canvas", "plan b.canvas", "日本.excalidraw":
        run.put(name, "{}")
    found = {each["path"]: each for each in run.json("ls -R")}
    assert {path: (each["type"], each["mime_type"]) for path, each in found.items()}.items() >= {
        "docs": ("folder", None),
        "docs/a.md": ("document", "text/markdown"),
        "chats/c.md": ("chat", "text/markdown"),
        "Plan B.canvas": ("canvas", "application/json"),
        "日本.excalidraw": ("whiteboard", "application/json"),
    }.items()
    slugs = {each["slug"] for each in found.values()}
    assert len(slugs) == len(found) and all(re.fullmatch("[a-z0-9._-]+", each) for each in slugs)
    assert {(each["status"], each["local"]) for each in found.values()} == {("ready", True)}


def test_a_version_carries_app_data_until_it_is_pruned(run):
    run.put("f", "1", "--app-data", '{"zoom": "a secret"}')
    run.put("f", "2")
    assert [each["app_data"] for each in run.json("log f")] == [None, {"zoom": "a secret"}]
    run("prune f --keep 1")
    run("gc --grace 0")
    assert not any(b"a secret" in file.read_bytes() for file in run.vault.glob("catalog*"))


def test_ordinary_programs_keep_labels_and_can_read_them(mount):
    mount.shell(
        """mkdir -p d/e; echo 1 >d/f; echo 1 >d/e/f
        bvfs tag add d/f Red blue; bvfs tag add d/e/f red
        sed -i s/1/2/ d/f; rm d/f; echo 3 >d/f; mv d/f d/f~; echo 4 >d/f; rm d/f~; mv d g"""
    )
    file = mount.path / "g/f"
    assert mount.shell("ls .bvfs/tags g/e/.bvfs/tags/").split() == [
        *(".bvfs/tags:", "blue", "red", "g/e/.bvfs/tags/:", "red")
    ]
    assert mount.shell("cd .bvfs/tags/RED; cat f 'f (2)'") == "4\n1\n"
    assert os.getxattr(file, "user.bvfs.tags") == b"blue,red"
    with file.open("r+") as patched:
        patched.write("5")
    assert os.getxattr(file, "user.bvfs.version") == b"5"
    assert os.getxattr(file, "user.bvfs.hash").decode() == blake3(b"5\n").hexdigest()
    assert os.listxattr(file) == []
    with pytest.raises(PermissionError):
        os.setxattr(file, "user.bvfs.tags", b"green")
    mount.shell("bvfs tag remove .bvfs/tags/blue/f blue; ! test -e .bvfs/tags/blue")
    with file.open("a"):
        assert mount.json("ls", file)[0]["status"] == "writing"


def test_commands_that_append_at_once_lose_no_message(mount):
    def append(number):
        mount.bvfs("chat", "append", "c", f"message {number}", mount.path)
        assert f"message {number}" in (mount.path / "chats/c.md").read_text()

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(append, range(8)))
    texts = [each["text"] for each in mount.json("chat", "show", "c", mount.path)]
    assert sorted(texts) == [f"message {number}" for number in range(8)]
