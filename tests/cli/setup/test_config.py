import json

import pytest


def test_settings_are_shown_set_and_reset(plain):
    defaults = plain.json("config")
    assert (defaults["retention"], defaults["scratch"][0]) == ("forever", "node_modules/")
    plain("config", "retention", "90", "days")
    plain("config", "scratch", "*.o", "build/\r\n\\#*\n")
    plain("config", "scratch", "--add", "tmp/")
    assert plain("config", "retention").stdout == "90 days\n"
    assert plain("config", "scratch").stdout == "*.o\nbuild/\n\\#*\ntmp/\n"
    plain("config", "retention", "forever")
    plain("config", "scratch", "--reset")
    assert plain.json("config") == defaults


@pytest.mark.parametrize("locale", [{}, {"LC_ALL": "C", "PYTHONUTF8": "0"}])
def test_patterns_read_the_same_from_a_file_that_windows_saved_in_any_locale(plain, locale):
    plain("config", "scratch", "build/\r\ncafé/\r\n".encode("utf-8-sig"), env=locale)
    assert plain.json("config")["scratch"] == ["build/", "café/"]


def test_a_wrong_setting_is_refused_and_changes_nothing(plain):
    before = (plain.vault / "vault.json").read_bytes()
    for *words, cause in [
        ("retention", "90", "not an age"),
        ("retention", "0", "keep nothing"),
        ("scratch", "!", "gitignore syntax"),
        ("scratch", b"\xff", "not UTF-8"),
        ("hash", "sha256", "fixed"),
    ]:
        assert cause in plain.refusal("config", *words)
    assert plain("config", "colour", "red", check=False).returncode == 2
    assert (plain.vault / "vault.json").read_bytes() == before


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"scratch": "*.o"}, "scratch"),
        ({"scratch": [1]}, "scratch"),
        ({"retention": 90}, "retention"),
        ({"retention": "soon"}, "an age such as"),
        ({"device": "zz"}, "device"),
        ({"retension": "90d"}, "retension"),
        ({"format": 2, "unknown": 1}, "newer release"),
    ],
)
def test_a_fault_in_the_settings_file_is_named(plain, change, cause):
    file = plain.vault / "vault.json"
    sound = file.read_text()
    file.write_text(json.dumps(json.loads(sound) | change))
    assert cause in plain.refusal("config")
    file.write_text(sound)


def test_a_mount_follows_a_change_of_scratch_at_once(mount):
    (mount.path / "main.o").write_text("built")
    (mount.path / "main.o").unlink()
    assert len(mount.json("trash", "list", mount.path)) == 1
    mount.bvfs("config", mount.path, "scratch", "*.o")
    assert mount.json("trash", "list", mount.path) == []
    assert mount.json("config", "scratch", cwd=mount.path) == {"scratch": ["*.o"]}
