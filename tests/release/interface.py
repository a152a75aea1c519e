"""The public interface as lines of text, one promise to a line, and the files that pin them."""

import asyncio
import json
from pathlib import Path
from types import SimpleNamespace
from typing import get_args, get_type_hints

import click
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto

from bvfs.agents.mcp.server import build
from bvfs.cli.main import bvfs
from bvfs.model import operations
from bvfs.protocol import leases, wire
from bvfs_server.api.app import create_app
from bvfs_server.api.rpc.serving import PROTO
from bvfs_server.cli.commands import bvfs_server

PINS = Path(__file__).parent / "pins"
_PROSE = {"title", "description", "examples"}


def pinned(name):
    return set((PINS / f"{name}.txt").read_text().splitlines())


def pin(name, lines):
    """It only adds. Taking a promise back is done by hand, where a review sees it."""
    path = PINS / f"{name}.txt"
    PINS.mkdir(exist_ok=True)
    lines = {*lines, *(pinned(name) if path.exists() else ())}
    path.write_text("".join(f"{line}\n" for line in sorted(lines)))


def every_command():
    def walk(name, command):
        yield name, command
        if isinstance(command, click.Group):
            context = click.Context(command)
            for word in command.list_commands(context):
                yield from walk(f"{name} {word}", command.get_command(context, word))

    return dict([*walk("bvfs", bvfs), *walk("bvfs-server", bvfs_server)])


def commands():
    for name, command in every_command().items():
        yield name
        arguments = [each for each in command.params if isinstance(each, click.Argument)]
        for each in command.params:
            is_argument = each in arguments
            place = [f"argument {arguments.index(each) + 1}"] if is_argument else each.opts
            for spelling in *place, *each.secondary_opts:
                yield " ".join([name, spelling, *_traits(each)])
                choices = getattr(each.type, "choices", ())
                yield from (f"{name} {spelling} may be {choice}" for choice in choices)


def _traits(parameter):
    yield "flag" if getattr(parameter, "is_flag", False) else parameter.type.name
    if parameter.required:
        yield "required"
    if parameter.multiple or parameter.nargs != 1:
        yield "many"
    if isinstance(parameter.default, str | int | float) and parameter.default is not False:
        yield f"default={parameter.default}"
    if parameter.envvar:
        yield f"${parameter.envvar}"


def openapi():
    document = create_app(None).openapi()
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            yield (route := f"{method.upper()} {path}")
            for each in operation.get("parameters", ()):
                name = f"{route} {each['in']} {each['name']}"
                yield _field(name, each["schema"], each.get("required"))
            bodies = {"body": operation.get("requestBody"), **operation["responses"]}
            for part, body in bodies.items():
                if body and not part.endswith("XX"):
                    yield f"{route} {part} {_shape(body.get('content', {}))}"
    for name, schema in document["components"]["schemas"].items():
        yield from _fields(name, schema)


def mcp():
    for tool in asyncio.run(build(SimpleNamespace(name=b"/")).list_tools()):
        yield f"{tool.name} {'reads' if tool.annotations.read_only_hint else 'changes'}"
        yield from _fields(tool.name, tool.input_schema)


def _fields(name, schema):
    yield from (f"{name} may be {value}" for value in schema.get("enum", ()))
    for field, kind in schema.get("properties", {}).items():
        yield _field(f"{name}.{field}", kind, field in schema.get("required", ()))
    for inner, kind in schema.get("$defs", {}).items():
        yield from _fields(f"{name} {inner}", kind)


def _field(name, schema, required):
    return f"{name} {_shape(schema)}{' required' if required else ''}"


def _shape(schema):
    def bare(fields):
        return {key: value for key, value in fields.items() if key not in _PROSE}

    text = json.dumps(json.loads(json.dumps(schema), object_hook=bare), sort_keys=True)
    return text.replace("#/components/schemas/", "").replace('"', "")


def proto():
    file = FileDescriptorProto.FromString(PROTO.DESCRIPTOR.serialized_pb)
    for service in file.service:
        for call in service.method:
            request = "stream " * call.client_streaming + call.input_type
            reply = "stream " * call.server_streaming + call.output_type
            yield f"{file.package}.{service.name}.{call.name}({request}) returns ({reply})"
    yield from _types(file.package, file.message_type, file.enum_type)


def _types(scope, messages, enums):
    for enum in enums:
        yield from (f"{scope}.{enum.name}.{each.name} = {each.number}" for each in enum.value)
    for message in messages:
        yield (name := f"{scope}.{message.name}")
        for field in message.field:
            kind = field.type_name or FieldDescriptorProto.Type.Name(field.type)[5:].lower()
            if field.label == field.LABEL_REPEATED:
                kind = f"repeated {kind}"
            elif field.HasField("oneof_index"):
                kind += f" in {message.oneof_decl[field.oneof_index].name}"
            yield f"{name}.{field.name} = {field.number} {kind}"
        yield from _types(name, message.nested_type, message.enum_type)


def records():
    """Operations and the sync protocol's messages, whose fields go by their position."""
    calls = [each for each in (vars(wire) | vars(leases)).values() if isinstance(each, wire.Call)]
    yield from (f"{c.path} {c.request.__name__} -> {c.reply.__name__}" for c in calls)
    yield from (f"operation {code} {kind.__name__}" for code, kind in operations._KINDS.items())
    waiting = [operations.Operation, *(kind for c in calls for kind in (c.request, c.reply))]
    for kind in waiting:
        waiting += get_args(kind)
        if hasattr(kind, "_fields"):
            yield from (f"{kind.__name__} {at} {name}" for at, name in enumerate(kind._fields))
            waiting += get_type_hints(kind).values()


DECLARED = {each.__name__: each for each in (commands, openapi, mcp, proto, records)}
