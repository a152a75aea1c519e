"""What programs have done that the kernel has not yet told the vault."""


class Backlog:
    """A vault with no mount has none. Never wait for it inside the gate, or holding a spool."""

    async def collect_closes(self) -> None:
        """Return once every close that came before this call has reached the vault."""

    async def collect_pages(self) -> None:
        """Return once all that was written through mappings before this call has, too."""

    async def collect(self, *, pages: bool) -> None:
        """What a command waits for. With `pages` it raises, once, if any were lost."""
