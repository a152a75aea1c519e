"""Saying how much a command left out."""

from bvfs.cli.output import counted, remark


def mention_left_out(count: int, to_see: str = "Give --all to see") -> None:
    """It goes to stderr, so it also serves JSON that is a list."""
    if count:
        them = "it" if count == 1 else "them"
        remark(f"Left out {counted(count, 'path')} of scratch or .git. {to_see} {them}")
