"""Arguments and options that several commands take."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from bvfs.model.errors import BvfsError
from bvfs.model.units import parse_age


def habit_option(*flags: str) -> Callable[[Any], Any]:
    """Accept flags that people type by habit, and that ask for what the command does anyway."""
    return click.option(*flags, is_flag=True, hidden=True, expose_value=False)


def as_age(_context: click.Context, _option: click.Parameter, text: str | None) -> int | None:
    try:
        return None if text is None else parse_age(text)
    except BvfsError as error:
        raise click.BadParameter(str(error)) from None


class UntouchedPath(click.Path):
    """click would stat it, and so wait in silence on a mount that does not answer."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if self.writable:
            return super().convert(value, param, ctx)
        return self.coerce_path_result(value)


class GivenPath(UntouchedPath):
    """An unset variable in a script must not come to mean the current folder."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value == "":
            self.fail("The path is empty.", param, ctx)
        return super().convert(value, param, ctx)


# Nothing else is checked here: the path may be deleted, or in a vault that is not mounted.
PATH = GivenPath(readable=False)
LOCAL_PATH = GivenPath(readable=False, path_type=Path)
WORD = UntouchedPath(readable=False)  # It may be a path, so a shell completes it as one.

path_argument = click.argument("path", type=PATH)
optional_path = click.argument("path", required=False, type=PATH)
vault_option = click.option(
    "--vault", type=LOCAL_PATH, metavar="VAULT", help="The vault's folder, mounted or not."
)
required_vault = click.option(
    "--vault", required=True, type=LOCAL_PATH, metavar="VAULT", help="The vault's folder."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
timeout_option = click.option(
    "--timeout",
    type=click.FloatRange(min=0, min_open=True, max=10**9),
    metavar="SECONDS",
    help="Give up waiting for the store, or a stuck mount, after this long.",
)
all_option = click.option("--all", "everything", is_flag=True, help="Include scratch and .git.")
dry_run_option = click.option("--dry-run", is_flag=True, help="Only say what would change.")
_yes_option = click.option(
    "-y",
    "--yes",
    is_flag=True,
    expose_value=False,
    callback=lambda context, _option, yes: context.meta.update(yes=yes),
    help="Do not ask first, even on a terminal.",
)
at_option = click.option(
    "--at",
    "when",
    metavar="WHEN",
    help="A snapshot's name, @SEQ, a date or time, 'yesterday 14:00', or an age such as 10m.",
)


def vault_json_options(command: Callable[..., None]) -> Callable[..., None]:
    """What nearly every command ends with."""
    return vault_option(json_option(command))


def confirm_options(command: Callable[..., None]) -> Callable[..., None]:
    """For a command that may destroy something. `confirm` heeds --yes by itself."""
    return dry_run_option(_yes_option(command))


def keep_options(command: Callable[..., None]) -> Callable[..., None]:
    """The fields of `KeepRules`."""
    periods = {"hourly": "hours", "daily": "days", "weekly": "weeks", "monthly": "months"}
    helps = {"last": "Keep the newest N snapshots."} | {
        rule: f"Keep the newest of each of N {period}."
        for rule, period in (periods | {"yearly": "years"}).items()
    }
    for rule, text in reversed(helps.items()):
        count = click.IntRange(min=0)
        option = click.option(f"--keep-{rule}", rule, type=count, default=0, metavar="N", help=text)
        command = option(command)
    return command


def examples(*lines: str) -> str:
    """The end of a command's help. click does not wrap a paragraph that starts with \\b."""
    return "\n  ".join(["\b\nExamples:" if lines[1:] else "\b\nExample:", *lines])
