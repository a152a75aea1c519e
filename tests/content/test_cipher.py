import pytest

from bvfs.content.cipher import new_wrapped_key, unwrap_key
from bvfs.content.coding import Coding
from bvfs.model.errors import BvfsError, Damaged

KEY = bytes(range(32))


def test_only_the_same_key_label_and_bytes_unseal():
    coding = Coding(key=KEY)
    sealed = coding.seal(b"a secret", b"label")
    assert coding.unseal(sealed, b"label") == b"a secret"
    assert b"secret" not in sealed and sealed != coding.seal(b"a secret", b"label")
    flipped = (sealed[:n] + bytes([sealed[n] ^ 1]) + sealed[n + 1 :] for n in range(len(sealed)))
    for wrong in *flipped, *(sealed[:n] for n in range(len(sealed))):
        with pytest.raises(Damaged):
            coding.unseal(wrong, b"label")
    for other, label in (coding, b"other"), (Coding(key=KEY[::-1]), b"label"):
        with pytest.raises(Damaged):
            other.unseal(sealed, label)


def test_without_a_key_sealing_changes_nothing():
    assert Coding().seal(b"data", b"label") == Coding().unseal(b"data", b"label") == b"data"


def test_a_passphrase_opens_its_key_however_its_accents_are_composed():
    wrapped = new_wrapped_key("caf\u00e9")
    assert unwrap_key(wrapped, "caf\u00e9") == unwrap_key(wrapped, "cafe\u0301")
    with pytest.raises(BvfsError, match="passphrase is wrong"):
        unwrap_key(wrapped, "cafe")


@pytest.mark.parametrize("wrapped", ["", "other:16:00:00", "scrypt:99:00:00", "scrypt:1:zz:00"])
def test_a_damaged_key_is_named_without_work(wrapped):
    with pytest.raises(BvfsError, match="damaged"):
        unwrap_key(wrapped, "passphrase")
