"""A put's wait for all the records that it has set off."""

from stationioc.serve.gate import Done


class Completion:
    __slots__ = ("_holders", "done", "error", "urgent")

    def __init__(self, done: Done, urgent: bool = False) -> None:
        """Its maker holds it."""
        self.error: str | None = None
        self.urgent = urgent  # it is an interlock's
        self.done = done
        self._holders = 1

    def hold(self) -> "Completion":
        self._holders += 1
        return self

    def release(self, error: str | None = None) -> None:
        self.error = self.error or error
        self._holders -= 1
        if not self._holders:
            self.done(self.error)
