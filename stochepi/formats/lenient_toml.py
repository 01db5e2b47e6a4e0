"""TOML as people type it: mending what an editor or a habit has spoilt, and finding each key's line."""

import re
import tomllib
from typing import NamedTuple

from stochepi.errors import Key

_CURLY = "“”„‟″«»‘’‚"
_TOKEN = re.compile(
    rf"""(?P<space>[^\S\n]+|\#.*)
    |(?P<string>\"\"\"(?:[^\\]|\\[\s\S])*?\"\"\"(?!")|'''[\s\S]*?'''(?!')|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')
    |(?P<curly>["“”„‟″«»][^"“”„‟″«»\n]*["“”„‟″«»]|['‘’‚][^'‘’‚\n]*['‘’‚])
    |(?P<unclosed>["'{_CURLY}])
    |(?P<sign>[][{{}},=\n])""",
    re.VERBOSE,
)
_REST_OF_LINE = re.compile(r"[^#\n]+")
_BARE_KEY = re.compile(rf"[^][{{}},=#\n\"'{_CURLY}]+")
_BARE_ITEM = re.compile(r"(?:[^][{},#\n()]|\((?:[^()\n]|\([^()\n]*\))*\))+|[()]")


class Mended(NamedTuple):
    text: str  # with every line where it was
    lines: dict[Key, int]


def mend(text: str) -> Mended:
    """Valid TOML keeps its meaning. Otherwise quotes are straightened, and added where they are missing."""
    scanner = _Scanner(text)
    scanner.run()
    return Mended("".join(scanner.output), scanner.lines)


def _value_of(literal: str) -> object:
    try:
        return tomllib.loads(f"x = {literal}")["x"]
    except ValueError:
        return None


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


class _Scanner:
    def __init__(self, text: str) -> None:
        self.text = text
        self.output: list[str] = []
        self.lines: dict[Key, int] = {}
        self.line = 1
        self.section: Key = ()
        self.repeats: dict[Key, int] = {}
        self.brackets: list[str] = []  # those open within a value
        self.words: list[str] = []  # of the key or section header being read
        self.header = 0  # brackets that open the present line
        self.in_value = False

    def run(self) -> None:
        position = 0
        while position < len(self.text):
            match = _TOKEN.match(self.text, position)
            if match is not None and match.lastgroup == "unclosed":
                # Left as it is, for the TOML parser to refuse.
                self.output.append(self.text[position:])
                return
            if match is None:
                bare = _BARE_KEY if not self.in_value else _BARE_ITEM if self.brackets else _REST_OF_LINE
                found = bare.match(self.text, position)
                token = found[0].rstrip() if found else self.text[position]
                self.output.append(self.bare_value(token) if self.in_value else self.bare_key(token))
            else:
                token = match[0]
                self.output.append(getattr(self, str(match.lastgroup))(token))
            self.line += token.count("\n")
            position += len(token)

    def space(self, token: str) -> str:
        return " "

    def string(self, token: str) -> str:
        value = _value_of(token) if "\\" in token else token[1:-1]
        if value is None and not token.startswith('"""'):
            # A Windows path, whose backslashes are not escapes.
            value, token = token[1:-1], _quoted(token[1:-1])
        if not self.in_value:
            self.words.append(str(value))
        return token

    def curly(self, token: str) -> str:
        return self.string(_quoted(token[1:-1]))

    def bare_key(self, token: str) -> str:
        parts = [part.strip() for part in token.split(".")]
        self.words += filter(None, parts)
        return ".".join(_quoted(part) if part else "" for part in parts)

    def bare_value(self, token: str) -> str:
        if token.casefold() in ("true", "false"):
            return token.casefold()
        return token if _value_of(token) is not None else _quoted(token)

    def sign(self, token: str) -> str:
        if self.in_value and token in "[{":
            self.brackets.append(token)
            self.in_value = token == "["
        elif self.brackets:
            if token in "]}":
                self.brackets.pop()
            if token != "\n":
                self.in_value = token != "," or self.brackets[-1] == "["
        elif token == "\n":
            self.words, self.header, self.in_value = [], 0, False
        elif token == "=" and not self.in_value:
            self.note((*self.section, *self.words))
            self.in_value = True
        elif token == "[":
            self.header += 1
        elif token == "]" and self.header:
            self.open_section()
        return token

    def open_section(self) -> None:
        key: Key = tuple(self.words)
        if self.header == 2:
            self.repeats[key] = self.repeats.get(key, -1) + 1
        self.section = (*key[:1], self.repeats[key[:1]], *key[1:]) if key[:1] in self.repeats else key
        self.header = 0
        self.note(self.section)

    def note(self, key: Key) -> None:
        for length in range(1, min(len(key), 4) + 1):
            self.lines.setdefault(key[:length], self.line)
