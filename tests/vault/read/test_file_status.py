from bvfs.catalog.tables import quarantine
from tests.vaults import driving


async def test_a_file_goes_from_writing_to_ready_and_may_leave_the_cache(tmp_path):
    (store := tmp_path / "store").mkdir()
    async with driving(tmp_path / "vault", store=store.as_uri()) as driver:
        vault = driver.vault

        def state():
            node = driver.node(b"/f").id
            (found,) = vault.presence([node])
            return found

        handle = await driver.open(b"/f")
        await driver.pour(handle, 0, b"text")
        assert state() == ("writing", True)
        await driver.files.release(handle)
        await driver.settle()
        assert state() == ("uploading", True)
        await driver.commits.sync()
        assert state() == ("ready", True)
        (copy,) = driver.parts.reader.locate(driver.parts.packs.coding.digest(b"text"))
        driver.parts.packs.forget(copy.pack)
        assert state() == ("ready", False)
        driver.parts.ledger.run(quarantine.add, [copy])
        assert state() == ("damaged", False)
