"""The pages of docs/commands, made from the commands' help. scripts/command-pages writes them."""

import click

from bvfs.cli.main import GROUPS, bvfs
from bvfs_server.cli.commands import bvfs_server
from tests.commands import commands_under
from tests.mounts import REPOSITORY

FOLDER = REPOSITORY / "docs/commands"
_NOTICE = (
    "<!-- scripts/command-pages writes this page. To change it, change the commands' help. -->"
)


def pages():
    """Each page's text, by its file's name."""
    made = {
        f"{folder}.md": _page(heading, "[Commands](../commands.md)", "bvfs", bvfs, names.split())
        for folder, (heading, names) in GROUPS.items()
    }
    more = "[The server](../server.md#administration)"
    server = _page("The server", more, "bvfs-server", bvfs_server, list(bvfs_server.commands))
    return made | {"server.md": server}


def _page(heading, more, program, top, names):
    contents = ", ".join(f"[`{name}`](#{program}-{name})" for name in names)
    parts = [
        _NOTICE,
        f"# Commands: {heading[0].lower()}{heading[1:]}",
        f"This page has the help of {contents}.",
        f"{more} has the rules that they share, and the fields of their JSON.",
    ]
    for words, command in commands_under(top):
        if words[0] in names:
            name = " ".join([program, *words])
            context = click.Context(
                command, info_name=name, terminal_width=96, help_option_names=[]
            )
            parts += [f"#{'#' * len(words)} {name}", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for old in FOLDER.glob("*.md"):
        old.unlink()
    for file, text in pages().items():
        (FOLDER / file).write_text(text)
