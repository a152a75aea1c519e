"""An MCP client, whose calls give a tool's answer or its refusal."""

import json
from contextlib import asynccontextmanager

from mcp import Client

from bvfs.agents.mcp.server import build
from bvfs.agents.mcp.workspace import Workspace
from bvfs.control.places import locate
from bvfs.model.limits import ANSWER_CHARACTERS


class Agent:
    def __init__(self, client):
        self.client = client

    async def __call__(self, tool, **arguments):
        return json.loads(await self._text(tool, arguments, is_error=False))

    async def refusal(self, tool, **arguments):
        text = await self._text(tool, arguments, is_error=True)
        assert text != f"Error executing tool {tool}", "it crashed"
        return text

    async def _text(self, tool, arguments, is_error):
        result = await self.client.call_tool(tool, arguments)
        [block] = result.content
        assert result.is_error == is_error, (tool, arguments, block.text)
        assert len(block.text) < 2 * ANSWER_CHARACTERS
        return block.text

    async def text(self, path, **arguments):
        return (await self("read", path=path, **arguments))["text"]

    async def save(self, path, content):
        hash = (await self("read", path=path))["hash"]
        return await self("write", path=path, content=content, hash=hash)


@asynccontextmanager
async def connected(server):
    async with Client(server, read_timeout_seconds=90) as client:
        yield Agent(client)


def serving(vault, path="/", *excluded, read_only=False):
    """In this process."""
    return connected(build(Workspace(locate(path, vault), excluded), read_only=read_only))
