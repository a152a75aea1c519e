from collections import ChainMap

from bvfs.vault import file_status


async def test_pending_paths_come_in_short_batches_that_end_though_a_writer_goes_on(
    vault, monkeypatch
):
    monkeypatch.setattr(file_status, "BATCH", 4)
    names = {b"/%d" % number for number in range(21)}
    for name in names:
        await vault.write(name, name)
    batches = []
    for batch in vault.vault.path_states():
        batches.append(batch)
        await vault.write(b"/later-%d" % len(batches), b"")
    assert max(map(len, batches)) <= 4
    assert dict(ChainMap(*batches)) == dict.fromkeys(names, "pending")
