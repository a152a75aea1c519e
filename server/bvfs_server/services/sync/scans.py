"""Answering a new replica's scans. The server keeps nothing between two pages."""

from bvfs.protocol import answers, scans
from bvfs.protocol.scans import Scan, Scanned
from bvfs_server.db import scanning
from bvfs_server.db.writing import head_of
from bvfs_server.errors import Misuse, require_at_most
from bvfs_server.services import tenant_config
from bvfs_server.services.accounts import devices
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.server import Server
from bvfs_server.services.sync import pulls


def scan(server: Server, caller: Caller, asked: Scan) -> Scanned:
    caller.require(Role.MEMBER)
    require_at_most(scans.FOLDERS, len(asked.folders), "folders")
    require_at_most(scans.SCAN_BYTES, asked.size, "bytes in a page")
    if not 0 < asked.horizon <= asked.cursor:
        raise Misuse("A scan's horizon lies between 1 and its cursor")
    parts, size, position = [], 0, asked.position
    with server.pool.session(caller.tenant, steady=True) as session:
        pulls.require_epoch(head := head_of(session), asked.epoch)
        devices.require_receipt(session, asked.receipt)
        devices.require_key(session, caller, asked.device, asked.key)
        answers.require_reached(head.seq, asked.cursor)
        for batches, position in scanning.parts(session, asked):  # noqa: B007
            part, unpacked = scans.packed([batch for batch in batches if batch.rows])
            parts.append(part)
            if (size := size + unpacked) >= asked.size:
                break
        terms = tenant_config.terms(session, head)
    receipt = pulls.receipt_for(server, caller.tenant, devices.MEMBERS, head.seq)
    return Scanned(tuple(parts), position, receipt, terms)
