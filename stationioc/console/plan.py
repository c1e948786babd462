"""What a console's file adds to a plan."""

from stationioc.console.model import ConsoleFile
from stationioc.layout.draft import Draft
from stationioc.layout.files import ServerFile
from stationioc.layout.part import Part


class ConsolePart(Part[ConsoleFile]):
    keys = ((ServerFile, ConsoleFile),)
    needs_restart = ("http", "tls", "registry", "iocs")

    def read(self, draft: Draft) -> None:
        draft.plan.secrets += [secret.get_secret_value() for secret in self.file.users.values()]
