"""The words of one line of a model, as EPANET's parser splits and matches them."""

import re
from collections.abc import Sequence

MAX_TOKENS = 40  # EPANET ignores the rest of a line
MAX_LINE = 1023  # and reads a longer line as several

_TOKEN = re.compile(rb'"([^"\r\n]*)"?|([^ \t\r\n]+)')
_WORD = re.compile(rb"[^ \t\r\n\0]*")
_QUOTED = re.compile(rb'[^"\r\n\0]*')


def split(line: bytes) -> tuple[bytes, ...]:
    """Return all the tokens before the comment, without their quotes."""
    return tuple(quoted or plain for quoted, plain in _TOKEN.findall(line.partition(b";")[0]))


def join(tokens: Sequence[bytes], comment: bytes) -> bytes:
    """Write a line that EPANET reads as these tokens.

    After a quoted token EPANET reads on beyond the semicolon, so it must find blanks there.
    """
    words = [token if token and _WORD.fullmatch(token) else b'"%s"' % token for token in tokens]
    blanks = b" " * sum(len(word) for word in words if word.startswith(b'"'))
    before = b" " * (1 + 2 * words.count(b'""'))
    return b" ".join(words) + before + b";" + blanks + comment


def matches(token: bytes, *keywords: bytes) -> bool:
    """Whether a token begins with one of the upper-case keywords, in any letter case."""
    return token.lstrip(b" ").upper().startswith(keywords)


def is_misread(line: bytes) -> bool:
    """Whether quotes make EPANET read other tokens than were written.

    Its count of the bytes left goes wrong at each quoted token. It then either spoils the last
    token, or takes more from the comment and from what earlier lines left in its buffer.
    """
    left = len(line.partition(b";")[0])
    buffer = line.replace(b";", b"\0", 1) + b"\0"
    seen: list[bytes] = []
    at = 0
    while left > 0 and len(seen) < MAX_TOKENS:
        if at >= len(buffer):
            return True
        length = _span(_WORD, buffer, at)
        if length == left:
            seen.append(buffer[at:].partition(b"\0")[0])
            break
        left -= length + 1
        if length:
            if buffer.startswith(b'"', at):
                at += 1
                length = _span(_QUOTED, buffer, at)
            seen.append(buffer[at : at + length])
        at += length + 1
    return tuple(seen) != split(line)[:MAX_TOKENS]


def _span(pattern: re.Pattern[bytes], text: bytes, start: int) -> int:
    found = pattern.match(text, start)
    return found.end() - start if found else 0
