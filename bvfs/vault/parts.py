"""The inside of an open vault, for the code that works on all of it: upkeep and syncing."""

from dataclasses import dataclass

import trio

from bvfs.content.packs import Packs
from bvfs.content.reader import Reader
from bvfs.folder.layout import VaultFolder
from bvfs.folder.verification import Soundness
from bvfs.vault.command_ops import CommandOps
from bvfs.vault.gc_roots import GcRoots
from bvfs.vault.kernel_cache import KernelCache
from bvfs.vault.ledger import Ledger
from bvfs.vault.upload.pack_uploader import PackUploader
from bvfs.vault.write.commit_loop import CommitLoop
from bvfs.vault.write.intake import Intake
from bvfs.vault.write.saves import Saves
from bvfs.vault.write.spools import Spools


@dataclass(frozen=True, kw_only=True)
class Parts:
    folder: VaultFolder
    nursery: trio.Nursery
    ledger: Ledger
    soundness: Soundness
    kernel: KernelCache
    packs: Packs
    reader: Reader
    intake: Intake
    uploader: PackUploader
    spools: Spools
    saves: Saves
    commits: CommitLoop
    roots: GcRoots
    commands: CommandOps
