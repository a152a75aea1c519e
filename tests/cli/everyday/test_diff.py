import click

from bvfs.cli.shared.differences import for_terminal
from tests.cli.everyday.test_restore import picture
from tests.mounts import require_programs, run


def test_git_applies_the_patch_and_gets_the_same_tree(mount, folder):
    require_programs("git")
    mount.shell(
        """seq 20 >edited; seq 9 >moved; echo x >gone; printf 'no end' >'a b'; echo x >kind
        ln -s one link; echo x >mode; bvfs snapshot create s"""
    )
    run("cp", "-a", mount.path, folder / "copy")
    mount.shell(
        r"""sed -i s/7/seven/ edited; mkdir d; mv moved d/; echo 10 >>d/moved; rm gone kind
        printf '\r\n\377' >>'a b'; ln -s x kind; ln -sf two link; chmod +x mode; touch empty
        echo odd >"$(printf 'line\nbreak\377')" """
    )
    patch = mount.bvfs("diff", mount.path, "--from", "s", text=False).stdout
    assert b"rename from moved\nrename to d/moved\n" in patch
    run("git", "apply", input=patch, cwd=folder / "copy")
    assert picture(folder / "copy") == picture(mount.path)


def test_binary_files_are_named_and_scratch_is_skipped(mount):
    mount.shell(
        r"""mkdir -p p/node_modules p/.git; bvfs snapshot create a
        printf '\0' >p/binary; echo >p/node_modules/x; echo >p/.git/x; bvfs snapshot create b
        rm p/binary"""
    )
    span = mount.path / "p", "--from", "a", "--to", "b"
    assert "Binary files /dev/null and b/binary differ" in mount.bvfs("diff", *span).stdout
    assert mount.json("diff", *span) == [{"path": "binary", "change": "added"}]
    assert len(mount.json("diff", *span, "--all")) == 3
    assert mount.json("diff", mount.path / "p/binary", "--from", "b") == [
        {"path": "binary", "change": "deleted"}
    ]
    assert mount.bvfs("diff", mount.path, check=False).returncode == 2


def test_a_terminal_gets_our_colours_and_none_of_the_files_codes():
    line = for_terminal(b"+\ttext \x1b[2J\xff", False)
    assert line == click.style("+\ttext \\x1b[2J\\xff", fg="green")
