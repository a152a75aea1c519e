"""The tools, on the official SDK."""

import inspect
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib.metadata import version

from mcp.server import MCPServer
from mcp.server.mcpserver import Context
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import ToolAnnotations

from bvfs.agents.mcp import files, history, search, timeline
from bvfs.agents.mcp.shapes import Answer, as_json, clipped
from bvfs.agents.mcp.workspace import Workspace
from bvfs.model import activities
from bvfs.model.errors import BvfsError, explained
from bvfs.model.text import shown

_Tool = Callable[..., Answer]

_READING: dict[str, _Tool] = {
    "list": files.list_folder,
    "read": files.read,
    "grep": search.grep,
    "search": search.search,
    "log": history.log,
    "diff": history.diff,
    "timeline": timeline.timeline,
}
_CHANGING: dict[str, _Tool] = {
    "write": files.write,
    "edit": files.edit,
    "move": files.move,
    "remove": files.remove,
    "restore": history.restore,
    "undo": timeline.undo,
    "snapshot": history.snapshot,
    "fork": history.fork,
    "merge": history.merge,
}
_ONLY_ADDING = ("snapshot", "fork")
_CLIENT_CHARACTERS = 60
_INSTRUCTIONS = """\
These tools work in {folder}, a folder that keeps every version of every file. Give paths relative \
to it. Nothing outside it can be reached. Find files with `search` or `grep`, and `read` them.
{changing}
Answers are JSON, of bounded size. One with `next_skip` or `next_offset` has more to give. A \
change's `seq` names the moment just after it, as `@SEQ`."""
_HOW_TO_CHANGE = """\
`edit` a file with the hash that you got. For a larger change, `fork` a folder, work in the fork, \
review it with `diff`, and `merge` it. No tool erases the past: `undo` takes back one entry of the \
`timeline`, and `restore` takes a path back to a moment."""


def build(workspace: Workspace, *, read_only: bool = False) -> MCPServer:
    changing = "The folder is served read-only." if read_only else _HOW_TO_CHANGE
    instructions = _INSTRUCTIONS.format(folder=shown(workspace.name), changing=changing)
    server = MCPServer("bvfs", instructions=instructions, version=version("bvfs"))
    one_change_at_a_time = threading.Lock()
    for name, tool in (_READING if read_only else _READING | _CHANGING).items():
        reads = name in _READING
        server.add_tool(
            _bound(tool, workspace, nullcontext() if reads else one_change_at_a_time),
            name=name,
            description=inspect.getdoc(tool),
            annotations=ToolAnnotations(
                read_only_hint=reads,
                destructive_hint=not reads and name not in _ONLY_ADDING,
                open_world_hint=False,
            ),
            structured_output=False,
        )
    return server


def _bound(
    tool: _Tool, workspace: Workspace, turn: AbstractContextManager[object]
) -> Callable[..., str]:
    """Without its first parameter. The SDK reads its signature, and runs it in a thread."""

    def call(context: Context, **arguments: object) -> str:
        token = activities.program.set(_program_of(context))
        try:
            with turn:
                return as_json(tool(workspace, **arguments))
        except (BvfsError, OSError) as error:
            raise ToolError(clipped(str(explained(error)))) from error
        finally:
            activities.program.reset(token)

    parameters = list(inspect.signature(tool).parameters.values())[1:]
    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return call


def _program_of(context: Context) -> str:
    """A client says what it is called, so the prefix keeps it from passing for another program."""
    hello = context.session.client_params
    name = "".join(filter(str.isprintable, hello.client_info.name if hello else ""))
    return f"mcp:{name[:_CLIENT_CHARACTERS]}" if name else "mcp"
