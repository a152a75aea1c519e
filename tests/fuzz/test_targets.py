"""The fuzzer's targets, on a sample of inputs that are one change away from sound ones."""

import os
import random

import pytest

from bvfs.control import frames
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT
from bvfs.model.operations import Fork, SetAttrs, encode
from bvfs.model.packing import from_bytes, to_bytes
from tests.fuzz.mutations import spliced, variations
from tests.fuzz.targets import FILE, FIRST_OPERATIONS, FOLDER, TARGETS, TIME
from tests.mounts import SCALE, SEED

# A head has a spare, so only about one changed head in a hundred is refused.
SAMPLES = {"backup_heads": 250, "backup_rows": 80, "control_requests": 1000}


def near(sound, dice):
    yield from (spliced(spliced(sound, dice), dice) for _ in range(30))
    try:
        yield from map(to_bytes, variations(from_bytes(sound)))
    except ValueError:
        yield from (spliced(sound, dice) for _ in range(500))


@pytest.mark.parametrize("name", TARGETS)
def test_any_input_is_read_or_clearly_refused(name, tmp_path, monkeypatch):
    print("seed", SEED)
    dice = random.Random(SEED)
    for sync in "fsync", "fdatasync":
        monkeypatch.setattr(os, sync, lambda _: None)
    with TARGETS[name](tmp_path) as (sound, read):
        for data in sound:
            read(data)
        inputs = [each for data in sound for each in near(data, dice)]
        refused = 0
        for data in dice.sample(inputs, min(len(inputs), int(SAMPLES.get(name, 9999) * SCALE))):
            try:
                read(data)
            except BvfsError:
                refused += 1
            except Exception as error:
                error.add_note(f"The input was {data!r}")
                raise
        assert refused


@pytest.mark.parametrize(
    "request_",
    [
        ("apply", [encode(SetAttrs(TIME, FILE, mtime=1.5))]),
        ("apply", [encode(SetAttrs(TIME, FILE, uid=2**63))]),
        ("apply", [encode(FIRST_OPERATIONS[0]._replace(name=b"the same id"))]),
        ("apply", [encode(Fork(TIME, FOLDER, ROOT, "twice"))] * 2),
        ("apply", [encode(Fork(TIME, FOLDER, ROOT, "\udcff"))]),
        ("store", [(5, b"a"), (0, b"b")], True, 9),
        ("read_object", "../vault.json", 0, None),
        ("configure", "retention", 5),
        ("sync", float("nan")),
        ("sync", -1),
        ("set_patience", float("nan")),
        ("settle",),
        ("follow",),
    ],
)
def test_a_vault_refuses_a_request_that_no_command_sends_and_goes_on(request_, tmp_path):
    with TARGETS["control_requests"](tmp_path) as (_, ask), pytest.raises(BvfsError):
        ask(to_bytes((frames.FORMAT, request_[0], request_[1:])))
