import json


def test_check_names_damaged_files_and_past_versions(plain):
    for path, text in ("/a", "precious bytes"), ("/a", "later"), ("/dir/b", "precious bytes"):
        plain("put", "-", path, input=text)
    assert plain.json("check", "--data") == {"ok": True, "problems": []}
    with plain.damaged(b"precious"):
        plain("check")
        text = plain("check", "--data", check=False)
        listed = plain("check", "/dir", "--data", "--json", check=False)
    assert (text.returncode, listed.returncode) == (1, 1)
    assert "\n/a (the version of @2): Chunk" in text.stdout
    assert "\n/dir/b: Chunk" in text.stdout
    assert {each["path"] for each in json.loads(listed.stdout)["problems"]} == {None, "/dir/b"}
    assert "No such file" in plain.refusal("check", "/never")


def test_check_finds_an_index_that_disagrees_with_its_table(plain):
    plain("put", "-", "/unusual-name")
    catalog = plain.vault / "catalog.db"
    sound = catalog.read_bytes()
    catalog.write_bytes(sound.replace(b"unusual-name", b"unusual-nama", 1))
    assert "catalog's file is damaged" in plain("check", check=False).stdout
    catalog.write_bytes(sound)
