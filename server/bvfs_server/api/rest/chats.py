"""Chats in REST. Each route names the folder that holds `chats`, which is usually the root."""

import json
from typing import Annotated, Any

from fastapi import APIRouter, Path
from pydantic import BaseModel, ConfigDict

from bvfs_server.api.context import TheCaller, ThePage, TheRef, TheServer
from bvfs_server.api.shapes import NodeShape, Shape
from bvfs_server.services.files import chats

router = APIRouter(prefix="/v1/nodes/{nodeId}/chats", tags=["chats"])
ChatId = Annotated[str, Path(alias="chatId")]


class Chat(BaseModel):
    id: str
    node: NodeShape


class NewMessage(BaseModel):
    model_config = ConfigDict(extra="forbid")

    role: str = "user"
    text: str
    data: Any = None


class MessageShape(NewMessage, Shape):
    id: str
    author: str
    time: str


class Messages(BaseModel):
    items: list[MessageShape]
    next: str | None


@router.get("")
def list_chats(server: TheServer, caller: TheCaller, ref: TheRef) -> list[Chat]:
    found = chats.every(server, caller, ref)
    nodes = NodeShape.each(server, caller, [item for _, item in found])
    return [Chat(id=chat, node=node) for (chat, _), node in zip(found, nodes, strict=True)]


@router.get("/{chatId}/messages")
def list_messages(
    server: TheServer, caller: TheCaller, ref: TheRef, chat: ChatId, page: ThePage
) -> Messages:
    """Oldest first."""
    found = chats.messages(server, caller, ref, chat, *page)
    return Messages(items=[MessageShape(**each._asdict()) for each in found.items], next=found.next)


@router.post("/{chatId}/messages", status_code=201)
def append_message(
    server: TheServer, caller: TheCaller, ref: TheRef, chat: ChatId, new: NewMessage
) -> MessageShape:
    """Starts the chat if needed."""
    data = None if new.data is None else json.dumps(new.data, ensure_ascii=False)
    message = chats.append(server, caller, ref, chat, new.role, new.text, data)
    return MessageShape(**message._asdict())
