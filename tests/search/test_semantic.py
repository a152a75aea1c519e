"""With the real model, from the hub."""

import shutil

import pytest
from huggingface_hub import hf_hub_download

from bvfs.folder.settings import DEFAULT_MODEL
from bvfs.model.errors import BvfsError
from bvfs.search.embedding import Model, passages
from tests.documents import found, hits
from tests.meanings import CAR, LOAN, SOUP, note_passages

embedded = pytest.fixture(note_passages, name="embedded")


async def test_meaning_finds_what_shares_no_word_and_words_still_count(vault):
    await vault.write(b"/a", f"{LOAN}\n\n{CAR}".encode())
    await vault.write(b"/b", SOUP.encode())
    await vault.write(b"/xq17.bin", bytes(10))
    assert await found(vault, "automobile repair") == []
    [hit] = await hits(vault, "automobile repair", semantic=True)
    assert hit.path == b"/a" and hit.snippet.startswith("The mechanic")
    assert (await found(vault, "cooking recipe", semantic=True))[0] == b"/b"
    assert b"/xq17.bin" in await found(vault, "xq17", semantic=True)
    await vault.remove(b"/b")
    assert b"/b" not in await found(vault, "cooking recipe", semantic=True)


async def test_a_passage_is_embedded_once_for_each_model(vault, embedded, tmp_path):
    await vault.write(b"/a", f"{CAR}\n\n{SOUP}".encode())
    await vault.write(b"/b", SOUP.encode())
    await found(vault, "food", semantic=True)
    await vault.write(b"/a", f"{LOAN}\n\n{CAR}\n\n{SOUP}".encode())
    await found(vault, "food", semantic=True)
    assert sorted(embedded) == sorted(text.strip() for text in (CAR, SOUP, LOAN))

    for name in ("onnx/model_quantized.onnx", "tokenizer.json"):
        local = name.rpartition("/")[2].replace("_quantized", "")
        shutil.copy(hf_hub_download(DEFAULT_MODEL, name), tmp_path / local)
    vault.vault.folder.change_setting("model", str(tmp_path))
    assert await found(vault, "borrowing money", semantic=True) == [b"/a"]
    assert len(embedded) == 6


def test_a_folder_with_no_model_is_named(tmp_path):
    with pytest.raises(BvfsError, match=r"has no onnx/model\.onnx.*bvfs config model"):
        Model(str(tmp_path))


def test_passages_are_short_and_leave_nothing_out():
    text = f"\n{CAR * 9}\n\n\nshort\n\n{'x' * 2000} {SOUP}"
    cut = list(passages(text))
    assert "".join(passage for _, passage in cut).replace(" ", "") == "".join(text.split())
    assert all(len(passage) <= 800 and text[start] == passage[0] for start, passage in cut)
