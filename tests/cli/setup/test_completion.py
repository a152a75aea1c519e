from tests.mounts import bvfs


def test_the_completion_script_asks_bvfs_and_bvfs_answers():
    assert "_BVFS_COMPLETE=bash_complete" in bvfs("completion", "bash").stdout
    for typed, expected in ("bvfs doc", "plain,doctor\n"), ("bvfs check --da", "plain,--data\n"):
        asking = ("_BVFS_COMPLETE=bash_complete", f"COMP_WORDS={typed}")
        answer = bvfs(prefix=("env", *asking, f"COMP_CWORD={typed.count(' ')}"))
        assert answer.stdout == expected
