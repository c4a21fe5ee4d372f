"""A stream of text, as blocks of whole UTF-8 lines."""

import io
import json
from collections.abc import Iterator
from typing import Any

from jaxprice import limits
from jaxprice.errors import InputError, read_option, require

BLOCK_CHARACTERS = 1 << 24


def lines(name: str, stream: "io.BufferedReader[Any]", encoding: str | None) -> Iterator[bytes]:
    """Blocks that each end with a line feed, the only line ending that they hold.

    The text is Unicode in the form that its first bytes show, or else in `encoding` or UTF-8.
    """
    unicode = json.detect_encoding(stream.peek(4)[:4])
    encoding = encoding if encoding and unicode == "utf-8" else unicode
    text, row = io.TextIOWrapper(stream, encoding, "surrogateescape"), 1
    try:
        while block := text.read(BLOCK_CHARACTERS):
            block = (block + text.readline(limits.LINE_BYTES + 1)).removesuffix("\x1a")
            require("\0" not in block, f"{name} is not a table: it holds binary data")
            try:
                found = block.encode()
            except UnicodeEncodeError as error:
                row += block.count("\n", 0, error.start)
                raise InputError(
                    f"{name}, row {row}: this is not {encoding} text. Mend the row, or name the "
                    "file's code page. For Western Windows, pass "
                    + read_option("encoding", "cp1252")
                ) from None
            found += b"\n" * (not found.endswith(b"\n"))
            end = 0
            while (last := found.rfind(b"\n", end, end + limits.LINE_BYTES + 1)) >= 0:
                end = last + 1
            row += found.count(b"\n", 0, end)
            require(end == len(found), f"{name}, row {row}: the line exceeds 1 MiB")
            yield found
    finally:
        if not stream.closed:
            text.detach()  # or it would close the stream, which may be standard input
