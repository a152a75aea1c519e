"""Hooks that take schemathesis past the first refusal."""

import zlib

import schemathesis

from bvfs.protocol import wire

schemathesis.serializer.alias(wire.MEDIA_TYPE, "application/octet-stream")
schemathesis.serializer.alias("application/offset+octet-stream", "application/octet-stream")

PATHS = ("file", "folder", "folder/file", "deleted")


@schemathesis.hook
def before_call(context, case, kwargs):
    """Most requests name something that is there, since random ids name nothing."""
    choice = zlib.crc32(repr((case.path_parameters, case.query, case.body)).encode()) % 6
    if "{nodeId}" in case.path and choice:
        case.path_parameters["nodeId"] = "root"
        if choice <= len(PATHS):
            case.query = {**(case.query or {}), "path": PATHS[choice - 1]}
    if case.query and "wait" in case.query:
        case.query["cursor"] = ""  # There are changes, so it does not wait.
        case.query.pop("path", None)
