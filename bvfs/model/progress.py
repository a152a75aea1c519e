"""How long work tells a front end how far it is."""


class Progress:
    """Shows nothing. A front end that has somewhere to show it overrides both methods."""

    def expect(self, total: int) -> None:
        """Say how much work there is in all."""

    def advance(self, done: int) -> None:
        """Say that this much more is done."""


SILENT = Progress()
