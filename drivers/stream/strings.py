"""From the tokens of a value to a number, or to the text of a format, in which each escaped byte is `\\xNN`."""

import re
from collections.abc import Iterator, Mapping, Sequence

from stationioc.dbfiles.scanner import fault
from stationioc.yamlfile.faults import Place

from ..text.escapes import c_integer
from ..text.syntax import MAX_FORMAT
from .grammar import Token, Value, expanded, tokens_of, value_of, variable_name

MAX_ARGUMENTS = 9
MAX_DEPTH = 16  # of variables inside the quotes of variables

_CONTROLS = "nul soh stx etx eot enq ack bel bs ht lf vt ff cr so si dle dc1 dc2 dc3 dc4 nak syn etb can em sub esc"
_BYTES = {name: code for code, name in enumerate(f"{_CONTROLS} fs gs rs us".split())}
_BYTES |= {"tab": 9, "nl": 10, "np": 12, "del": 127}
_LETTERS = {"a": 7, "b": 8, "t": 9, "n": 10, "r": 13, "e": 27}
_ESCAPE = re.compile(r"\\(?:(\$(?:[0-9]|\{[^}]*\}|\w*))|x([0-9a-fA-F]{0,2})|(0[0-7]{0,3}|[1-9][0-9]{0,2})|(.?))")


def split_call(call: str) -> list[str]:
    """A protocol's name and its arguments, each less one space at either end. Raises ValueError."""
    name, bracket, rest = call.strip().partition("(")
    arguments, depth = [""], 1
    for character in re.findall(r"\\.|.", rest, re.DOTALL):
        if depth == 0:
            raise ValueError(f"in {call!r}, something follows the arguments")
        depth += (character == "(") - (character == ")")
        if (character, depth) == (",", 1):
            arguments.append("")
        elif depth:
            arguments[-1] += character
    if bracket and depth:
        raise ValueError(f"in {call!r}, a bracket is not closed")
    if len(arguments) > MAX_ARGUMENTS:
        raise ValueError(f"a protocol takes {MAX_ARGUMENTS} arguments at most")
    return [name.strip(), *(re.sub(r"^ |(?<!\\) $", "", each) for each in arguments if bracket)]


class Strings:
    """Each method raises `StationError`."""

    def __init__(self, variables: Mapping[str, Value], call: Sequence[str]) -> None:
        self._variables = variables
        self._call = [each.encode().decode("latin-1") for each in call]

    def words(self, value: Value) -> str:
        return " ".join(token.text for token in self._resolved(value))

    def number(self, value: Value, place: Place) -> int:
        try:
            if (number := c_integer(self.words(value))) >= 0:
                return number
        except ValueError:
            pass
        raise fault(place, f"expected a whole number that is not negative, not {self.words(value) or 'nothing'}")

    def format(self, value: Value) -> str:
        return "".join(map(self._piece, self._resolved(value)))

    def _argument(self, number: int, place: Place) -> str:
        if number >= len(self._call):
            raise fault(place, f"{self._call[0]} needs an argument for ${number}, and is given {len(self._call) - 1}")
        return self._call[number]

    def _resolved(self, value: Value) -> Iterator[Token]:
        """An argument that touches a number goes on with it, as in 0x8$1."""
        tokens: list[Token] = []
        for token in expanded(value, self._variables):
            if token.text[0] != "$":
                tokens.append(token)
                continue
            text = self._argument(int(variable_name(token.text)), token.place)
            if tokens and tokens[-1].text[0].isdigit() and not token.gap and text.isalnum():
                text = tokens.pop().text + text
            tokens += tokens_of(text, token.place)
        return (token for token in tokens if token.text != ",")

    def _piece(self, token: Token) -> str:
        text, place, _ = token
        if text[0] in "'\"":
            return self._quoted(text[1:-1], place, 0)
        if text in ("skip", "?"):
            return r"\?"
        try:
            return _byte(_BYTES[text] if text in _BYTES else c_integer(text), text, place)
        except ValueError:
            raise fault(place, f"{text!r} is not a byte or the name of one; are quotes or a ; missing?") from None

    def _quoted(self, text: str, place: Place, depth: int) -> str:
        size = 0

        def coded(match: re.Match[str]) -> str:
            nonlocal size
            reference, hexadecimal, digits, letter = match.groups()
            if reference:
                inner = self._quoted(self._contents(variable_name(reference), place), place, depth + 1)
                if (size := size + len(inner) + 1) > MAX_FORMAT:
                    raise fault(place, f"the string has more than {MAX_FORMAT} characters")
                return inner
            if hexadecimal == "":
                raise fault(place, r"a hexadecimal digit must follow \x")
            if hexadecimal or digits:
                return _byte(int(hexadecimal, 16) if hexadecimal else c_integer(digits), match[0], place)
            return _byte(_LETTERS[letter], letter, place) if letter in _LETTERS else "\\" + (letter or "\\")

        if depth > MAX_DEPTH:
            raise fault(place, "a variable or an argument refers to itself")
        return _ESCAPE.sub(coded, text)

    def _contents(self, name: str, place: Place) -> str:
        """What a reference stands for inside quotes."""
        if name.isdecimal():
            return self._argument(int(name[:9]), place)
        tokens = value_of(name, self._variables, place)
        texts = (
            each.text[1:-1] if each.text[0] in "'\"" else each.gap + each.text.replace("$", r"\$") for each in tokens
        )
        return "".join(texts).removeprefix(tokens[0].gap if tokens and tokens[0].text[0] not in "'\"" else "")


def _byte(number: int, written: str, place: Place) -> str:
    if not -128 <= number <= 255:
        raise fault(place, f"{written} does not fit in a byte")
    return rf"\x{number % 256:02x}"
