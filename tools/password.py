import getpass
import sys

from stationioc.errors import StationError

SHORTEST = 8


def password() -> None:
    """Print the hash of a password, for a console's users.

    It asks for the password, or reads one line from standard input. A password has at least 8 characters.
    """
    from stationioc.console.logins import hash_password

    text = getpass.getpass() if sys.stdin.isatty() else sys.stdin.readline().rstrip("\r\n")
    if len(text) < SHORTEST:
        raise StationError(f"a password has at least {SHORTEST} characters")
    if sys.stdin.isatty() and getpass.getpass("Again: ") != text:
        raise StationError("the two differ")
    print(hash_password(text))
