import getpass
import sys

from stationioc.errors import StationError

SHORTEST = 8


def password() -> None:
    """Ask for a password, or read a line of stdin, and print its hash for a console's `users`."""
    from stationioc.console.logins import hash_password

    text = getpass.getpass() if sys.stdin.isatty() else sys.stdin.readline().rstrip("\r\n")
    if len(text) < SHORTEST:
        raise StationError(f"a password has at least {SHORTEST} characters")
    if sys.stdin.isatty() and getpass.getpass("Again: ") != text:
        raise StationError("the two differ")
    print(hash_password(text))
