import random
import unicodedata

import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.text import is_printable
from bvfs.search.file_tree import FileTree
from bvfs.search.words import marked, parse_query
from tests.documents import HYPHENATED, docx, found, hits, pdf
from tests.mounts import SEED, noise

TEXTS = {
    b"/menu.txt": unicodedata.normalize("NFD", "Crème BRÛLÉE in der Straße").encode(),
    b"/report.txt": b"the annual\r\nreport on read_file, AND (more)",
    b"/other.txt": b"a report that is annual",
    b"/tokyo.txt": "来週は東京で会議がある".encode("utf-16"),
    b"/kyoto.txt": "京都の東".encode(),
    b"/advert.txt": "Acme™ gives proof¹² for 9 m² of H₂O".encode(),
    b"/paper": pdf("portable zebra"),
    b"/letter": docx(document=["dear giraffe"]),
    b"/Holiday_Photo.jpg": noise(1, 2000),
}


async def test_queries_find_words_as_people_mean_them(vault):
    for path, data in TEXTS.items():
        await vault.write(path, data)
    for query, paths in {
        "creme brulee STRASSE": [b"/menu.txt"],
        "brûlée": [b"/menu.txt"],
        "annual report": [b"/other.txt", b"/report.txt"],
        '"annual report"': [b"/report.txt"],
        "“annual rep”*": [b"/report.txt"],
        "ann": [],
        "ann*": [b"/other.txt", b"/report.txt"],
        "read_file": [b"/report.txt"],
        'AND (more "': [b"/report.txt"],
        "東京": [b"/tokyo.txt"],
        "東": [b"/kyoto.txt", b"/tokyo.txt"],
        "acme proof m2 h2o": [b"/advert.txt"],
        "Acme™ proof¹²": [b"/advert.txt"],
        "zebra": [b"/paper"],
        "letter giraffe": [b"/letter"],
        "holiday": [b"/Holiday_Photo.jpg"],
        "zebra giraffe": [],
    }.items():
        assert sorted(await found(vault, query)) == paths, query


async def test_any_query_is_text(vault):
    await vault.write(b"/a", b"near not or")
    rng = random.Random(SEED)
    parts = [*"\"'*()^:-+{}\\%\0 \udcff", "NEAR", "NOT", "OR", "text:"]
    for _ in range(150):
        assert await found(vault, "".join(rng.choices(parts, k=rng.randint(0, 6)))) in ([], [b"/a"])
    with pytest.raises(BvfsError, match="longer than"):
        await found(vault, "x" * 2001)


async def test_the_best_match_comes_first_with_its_place_shown(vault):
    filler = "Ünrelated words go on and on. " * 100
    await vault.write(b"/once", f"{filler}\n{filler} One Éclair here. {filler}".encode())
    await vault.write(b"/often", b"eclair, eclair and eclair")
    first, second = await hits(vault, "eclair")
    assert (first.path, second.path) == (b"/often", b"/once") and first.score > second.score
    assert "One Éclair here" in second.snippet and len(second.snippet) < 210


async def test_results_follow_changes_and_stay_in_their_folder(vault):
    await vault.mkdir(b"/a")
    await vault.write(b"/a/one", b"apple")
    await vault.write(b"/a.two", b"apple pie")
    assert await found(vault, "apple", top=b"/a") == [b"/a/one"]
    await vault.move(b"/a", b"/b")
    await vault.write(b"/a.two", b"pear")
    assert await found(vault, "apple") == [b"/b/one"]
    await vault.write(b"/b/CACHEDIR.TAG", b"Signature: 8a477f597d28d172789f06886806bc55")
    assert await found(vault, "apple") == []
    assert await found(vault, "apple", everything=True) == [b"/b/one"]
    await vault.remove(b"/b/CACHEDIR.TAG")
    assert await found(vault, "apple") == [b"/b/one"]
    await vault.remove(b"/b/one")
    assert await found(vault, "apple") == await found(vault, "one") == []


async def test_a_move_or_a_copy_reads_nothing(vault, monkeypatch):
    await vault.write(b"/a", pdf("apple"))
    assert await found(vault, "apple") == [b"/a"]
    await vault.move(b"/a", b"/b")
    await vault.write(b"/c", pdf("apple"))
    monkeypatch.delattr(FileTree, "read")
    assert await found(vault, "apple") == [b"/b", b"/c"]


async def test_the_index_is_smaller_than_the_text(vault):
    rng, size = random.Random(SEED), 0
    words = ["".join(rng.choices("etaoinshrdlucmfwyp", k=rng.randint(2, 10))) for _ in range(5000)]
    weights = [1 / rank for rank in range(1, len(words) + 1)]
    for number in range(200):
        text = " ".join(rng.choices(words, weights, k=1500)).encode()
        await vault.write(b"/%d" % number, text)
        size += len(text)
    assert await found(vault, words[0])
    assert vault.vault.folder.index.stat().st_size < size


@pytest.mark.parametrize("kept", [0, 100, 5000])
async def test_an_index_that_cannot_be_opened_is_made_again(vault, kept):
    await vault.write(b"/a", b"apple")
    await found(vault, "apple")
    index = vault.vault.folder.index
    index.write_bytes(index.read_bytes()[:kept] + noise(1, 3000))
    assert await found(vault, "apple") == [b"/a"]


async def test_a_hyphen_is_typed_plainly_whichever_the_text_has(vault):
    for path, data in HYPHENATED.items():
        await vault.write(b"/" + path.encode(), data)
    await vault.write(b"/other", b"known well 20240331")
    for query in ("well-known", '"a well\u2011known fact"', "well-kno*"):
        found = await hits(vault, query)
        assert sorted(hit.path[1:].decode() for hit in found) == sorted(HYPHENATED), query
        assert all("known" in hit.snippet and is_printable(hit.snippet) for hit in found)
    assert not await hits(vault, "2024-03-31")


async def test_folders_are_found_by_name_wherever_they_go(vault):
    rng, folders = random.Random(SEED), []
    await vault.write(b"/a", b"")
    for step in range(40):
        await vault.settle()
        chosen, parent = rng.choice([b"", *folders]), rng.choice([b"", *folders])
        new = parent + b"/plan %d" % step
        inside = [each for each in folders if (each + b"/").startswith(chosen + b"/")]
        if not chosen or parent in inside or rng.random() < 0.4:
            await vault.mkdir(new)
            folders.append(new)
        elif inside == [chosen]:
            await vault.remove(chosen)
            folders.remove(chosen)
        else:
            await vault.move(chosen, new)
            folders = [new + each[len(chosen) :] if each in inside else each for each in folders]
        if step % 3 == 0:
            found = await hits(vault, "plan")
            assert sorted(hit.path for hit in found) == sorted(folders)
            assert {hit.kind for hit in found} <= {"folder"}


@pytest.mark.parametrize(
    ("line", "query", "pieces"),
    [
        ("a Café, cafés", "cafe", ["a ", "Café", ", cafés"]),
        ("Cafe\u0301 Straße.", "strasse cafe", ["", "Cafe\u0301", " ", "Straße", "."]),
        ("ﬁne annual report", '"annual rep"* report', ["ﬁne ", "annual report", ""]),
        ("来週は東京で", "東京", ["来週は", "東京", "で"]),
        ("e\u2011mail <email>", "e-mail", ["", "e\u2011mail", " <", "email", ">"]),
        ("none", "word", ["none"]),
    ],
)
def test_the_words_that_matched_are_marked(line, query, pieces):
    assert marked(line, parse_query(query)) == pieces
