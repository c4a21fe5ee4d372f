"""Text in any common encoding and line ending, as blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from jaxprice import limits
from jaxprice.errors import InputError, read_option, require, warn

BLOCK_BYTES = 1 << 24
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_WESTERN = b"\x81\x8d\x8f\x90\x9d"
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]


def _marked(start: bytes) -> str | None:
    """The encoding that the first bytes give away."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for offset, encoding in enumerate(["utf-16-be", "utf-16-le"]):
        if start[offset:200:2].count(0) > len(start[:200]) / 3:
            return encoding
    return None


def _guess(name: str, block: bytes, row: int) -> str:
    """The encoding of the first block that is not plain ASCII."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(block)
    except UnicodeDecodeError as error:
        text = block.decode(errors="replace")
        stray = text.count("\ufffd")
        if len(text) - len(text.encode("ascii", "ignore")) >= 2 * stray or (
            stray == 1 and block[error.start] in _NOT_WESTERN
        ):
            return "utf-8"  # but for a stray byte, which decoding will report
        row += block.count(b"\n", 0, error.start)
        # Western text has accents among plain letters. Other scripts have whole words of such
        # bytes, and a few ids are too little to tell their code pages apart.
        if odd := re.search(rb"[\x80-\xff]{4,}|[\xc2\xc3][\x80-\xbf]", block):
            from charset_normalizer import from_bytes

            best = from_bytes(block[odd.start() :][:100_000], cp_isolation=_CODE_PAGES).best()
            raise InputError(
                f"{name} is neither UTF-8 nor Western text. Name its code page, as in "
                + read_option("encoding", best.encoding if best else "cp1251")
            ) from None
        warn(
            f"{name}, row {row}: byte {block[error.start]:#x} is not UTF-8, so the file was read "
            f"as cp1252. If that is wrong, mend the row or pass {read_option('encoding')}"
        )
        return "cp1252"
    return "utf-8"


def lines(name: str, stream: IO[bytes], encoding: str | None) -> Iterator[bytes]:
    """Blocks that each end with a line feed, the only line ending that they hold."""
    block = stream.read(BLOCK_BYTES)
    encoding = _marked(block) or encoding
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    rest, row = b"", 1
    while block:
        following = stream.read(BLOCK_BYTES)
        if decoder is None and not block.isascii():
            encoding = _guess(name, block, row)
            decoder = codecs.getincrementaldecoder(encoding)()
        try:
            text = rest + (decoder.decode(block, not following).encode() if decoder else block)
        except UnicodeError as error:
            at, read = getattr(error, "start", 0), getattr(error, "object", block)
            row += read.count(b"\n", 0, at)
            raise InputError(
                f"{name}, row {row}: byte 0x{read[at : at + 1].hex()} is out of place in "
                f"{encoding} text. Mend that row"
            ) from None
        held = b"\r" if following and text.endswith(b"\r") else b""  # half of a CR LF, perhaps
        if b"\r" in text:
            text = text.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not following:
            text = text.removesuffix(b"\x1a") + b"\n"
        end = 0
        while (found := text.rfind(b"\n", end, end + limits.LINE_BYTES + 1)) >= 0:
            end = found + 1
        row += text.count(b"\n", 0, end)
        require(len(text) - end <= limits.LINE_BYTES, f"{name}, row {row}: the line exceeds 1 MiB")
        require(b"\0" not in text, f"{name} is not a table: it holds binary data")
        if end:
            yield text[:end]
        rest, block = text[end:] + held, following
