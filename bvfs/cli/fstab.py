"""For a line of type fuse.bvfs, mount(8) runs `bvfs VAULT DIR -o OPTIONS`."""

from pathlib import Path

from bvfs.folder.layout import VaultFolder

_AS_FLAGS = ("cache-size=", "durability=")


def mount_arguments(vault: str, directory: str, options: str) -> list[str]:
    """The `bvfs mount` that the line stands for."""
    VaultFolder(Path(vault)).settings()  # Its disk may be absent at boot: never start an empty one.
    flags = (
        f"--{option}" if option.startswith(_AS_FLAGS) else f"-o{option}"
        for option in options.split(",")
        if option
    )
    return ["mount", "--vault", vault, *flags, "--", directory]
