"""Arguments and options that several commands take."""

from pathlib import Path

import click

# Nothing is checked here: the path may be deleted, or in a vault that is not mounted.
PATH = click.Path(readable=False)
LOCAL_PATH = click.Path(readable=False, path_type=Path)

optional_path = click.argument("path", required=False, type=PATH)
vault_option = click.option(
    "--vault", type=LOCAL_PATH, metavar="VAULT", help="The vault's folder, mounted or not."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
timeout_option = click.option(
    "--timeout",
    type=click.FloatRange(min=0, min_open=True, max=10**9),
    metavar="SECONDS",
    help="Give up waiting for the store after this long.",
)
