"""Data frames in R's .rda and .rds files.

The `rdata` package builds an object for every string, which takes most of a minute on the Quebec
sample. So plain data frames in R's default binary form are unpacked here, and it parses the rest.
Either way the columns are converted here, with their classes and units.
"""

import struct
import warnings
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxprice import limits
from jaxprice.errors import require
from jaxprice.tables import SECONDS, to_instants

if TYPE_CHECKING:
    from rdata.parser import RObject

_SYMBOL, _PAIRS, _LOGICAL, _INTEGER, _REAL, _STRINGS, _LIST = 1, 2, 10, 13, 14, 16, 19
_POINTER, _COMPACT, _NULL, _REFERENCE = 22, 238, 254, 255
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN1 = 1 << 9, 1 << 10, 1 << 14
_MISSING = np.iinfo(np.int32).min
_TWO_INTEGERS = struct.Struct(">ii").unpack_from


class _Object(NamedTuple):
    value: Any
    attributes: dict[str, "_Object"]

    def get(self, name: str) -> list[Any]:
        return list(self.attributes[name].value) if name in self.attributes else []


class _Unpacker:
    """R's XDR serialisation, as far as data frames use it."""

    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 5 if data.startswith(b"RDX") else 0
        self.references: list[_Object] = []
        if self.take(2) != b"X\n":
            raise NotImplementedError
        if self.numbers(">i4", 3)[0] == 3:
            self.take(self.integer())  # the writer's native encoding

    def take(self, size: int) -> bytes:
        if not 0 <= size <= len(self.data) - self.at:
            raise EOFError("it ends early")
        self.at += size
        return self.data[self.at - size : self.at]

    def numbers(self, kind: str, count: int) -> np.ndarray:
        return np.frombuffer(self.take(count * int(kind[-1])), kind).astype(kind[1:])

    def integer(self) -> int:
        return int.from_bytes(self.take(4), "big", signed=True)

    def strings(self, count: int) -> list[str | None]:
        data, at = self.data, self.at
        found: list[str | None] = []
        for _ in range(count):
            flags, size = _TWO_INTEGERS(data, at)
            at += 8
            if size < 0:
                found.append(None)
            else:
                found.append(data[at : at + size].decode("cp1252" if flags & _LATIN1 else "utf-8"))
                at += size
        self.at = at
        return found

    def attributes(self, present: int = 1) -> dict[str, _Object]:
        return dict(self.item().value or ()) if present else {}

    def item(self) -> _Object:
        flags = self.integer()
        kind = flags & 0xFF
        value: Any
        if kind == _NULL:
            return _Object(None, {})
        if kind == _REFERENCE:
            return self.references[((flags >> 8) or self.integer()) - 1]
        if kind == _SYMBOL:
            self.references.append(_Object(self.strings(1)[0], {}))
            return self.references[-1]
        if kind == _PAIRS:
            self.attributes(flags & _HAS_ATTRIBUTES)
            tag = self.item().value if flags & _HAS_TAG else None
            head, rest = self.item(), self.item()
            return _Object([(tag, head), *(rest.value if isinstance(rest.value, list) else ())], {})
        if kind == _COMPACT:
            name, state = self.item().value[0][1].value, self.item().value
            if name == "compact_intseq":
                if state[0] > len(self.data):
                    raise EOFError("a column is longer than the file")
                value = (state[1] + state[2] * np.arange(state[0])).astype(np.int32)
            elif name.startswith("wrap_"):
                value = state[0][1].value
            else:
                raise NotImplementedError
            return _Object(value, self.attributes())
        if kind == _POINTER:  # data.table keeps one to itself
            self.references.append(_Object(None, {}))
            value = [self.item(), self.item()]
        elif kind in (_LOGICAL, _INTEGER, _REAL):
            value = self.numbers(">f8" if kind == _REAL else ">i4", self.integer())
        elif kind == _STRINGS:
            value = self.strings(self.integer())
        elif kind == _LIST:
            value = tuple(self.item() for _ in range(self.integer()))
        else:
            raise NotImplementedError
        return _Object(value, self.attributes(flags & _HAS_ATTRIBUTES))


def _times(seconds: np.ndarray, zone: str | None) -> pa.Array:
    # R's times are instants. One without a zone was shown in its author's, which is not recorded.
    missing = ~np.isfinite(seconds)
    micros = np.round(np.where(missing, 0, seconds) * 1e6).astype(np.int64)
    return pa.array(micros, pa.timestamp("us", zone or "UTC"), mask=missing)


def _broken_down(column: _Object) -> pa.Array:
    """A POSIXlt's fields are the wall clock of its zone."""
    parts = dict(zip(column.get("names"), (np.asarray(x.value) for x in column.value), strict=True))
    second, minute, hour, day, month, year = (
        parts[x] for x in ("sec", "min", "hour", "mday", "mon", "year")
    )
    missing = np.isnan(second) | (year == _MISSING)
    date = np.where(missing, 0, (year - 70.0) * 12 + month).astype("M8[M]").astype("M8[us]")
    seconds = np.where(missing, 0, (((day - 1.0) * 24 + hour) * 60 + minute) * 60 + second)
    times, zone = date + np.round(seconds * 1e6).astype("m8[us]"), (column.get("tzone") or [""])[0]
    if zone:
        times = np.where(parts["isdst"] == 0, to_instants(times, zone, 1), to_instants(times, zone))
    return pa.array(times.view(np.int64), pa.timestamp("us", zone or None), mask=missing)


def _column(column: _Object) -> pa.Array:
    values, classes = column.value, column.get("class")
    if "POSIXlt" in classes:
        return _broken_down(column)
    if not isinstance(values, np.ndarray):
        return pa.array(values, pa.string()) if isinstance(values, list) else pa.nulls(len(values))
    if "integer64" in classes:
        values = values.view(np.int64)
    missing = np.isnan(values) if values.dtype.kind == "f" else values == np.iinfo(values.dtype).min
    if "POSIXct" in classes:
        return _times(np.where(missing, np.nan, values), (column.get("tzone") or [None])[0])
    if "Date" in classes:
        return pa.array(np.where(missing, 0, values).astype(np.int32), pa.date32(), mask=missing)
    if "difftime" in classes:
        unit = (SECONDS | {"weeks": 604_800})[column.get("units")[0]]
        return _times(np.where(missing, np.nan, values * unit), None).view(pa.duration("us"))
    if "factor" in classes:
        return pa.array(column.get("levels"), pa.string()).take(pa.array(values - 1, mask=missing))
    return pa.array(values, mask=missing)


def _converted(node: "RObject | None") -> _Object:
    """What `rdata` parsed, as the unpacker would have given it."""
    kind = _NULL if node is None else node.info.type.value
    if node is None or kind == _NULL:
        return _Object(None, {})
    if kind == _REFERENCE:
        return _converted(node.referenced_object)
    if kind == _SYMBOL:
        return _converted(node.value)
    if kind == _PAIRS:
        head, rest = map(_converted, node.value)
        return _Object([(_converted(node.tag).value, head), *(rest.value or ())], {})
    value = node.value
    if isinstance(value, bytes):
        value = value.decode("cp1252" if node.info.gp << 12 & _LATIN1 else "utf-8")
    elif kind in (_LOGICAL, _INTEGER):
        value = np.ma.filled(np.ma.asarray(value).astype(np.int32), _MISSING)
    elif kind == _STRINGS:
        value = [_converted(x).value for x in value]
    elif kind == _LIST:
        value = tuple(map(_converted, value))
    return _Object(value, dict(_converted(node.attributes).value or ()))


def _with_rdata(data: bytes) -> _Object:
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _converted(rdata.parser.parse_data(data).object)


def read_frames(name: str, stream: IO[bytes]) -> dict[str, pa.Table]:
    """The data frames in an R file, by name."""
    data = bytearray()
    while piece := stream.read(1 << 24):
        data += piece
        require(len(data) <= limits.UNPACKED_BYTES, f"{name} unpacks beyond the limit of 2 GiB")
    try:
        top = _Unpacker(bytes(data)).item()
    except NotImplementedError:
        top = _with_rdata(bytes(data))
    return {
        key: pa.Table.from_arrays([_column(c) for c in frame.value], frame.get("names"))
        for key, frame in (top.value if data.startswith(b"RD") else [("", top)])
        if "data.frame" in frame.get("class")
    }
