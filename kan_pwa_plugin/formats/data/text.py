"""From a file to text: sizes, compression, encodings and line ends."""

import codecs
import gzip
import io
import zlib

from ...errors import InputError
from ...files import PathLike

MEBIBYTE = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
#: What word processors and web pages leave behind.
_TYPOGRAPHY = {"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " ", "\u2212": "-", "\r\n": "\n", "\r": "\n"}


def read_bytes(path: PathLike, limit: int) -> bytes:
    """A file's content, unpacked if it is gzipped. It may have ``limit`` bytes, before and after unpacking."""
    try:
        with open(path, "rb") as file:
            data = _at_most(file, limit, path)
        if data.startswith(b"\x1f\x8b"):
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as packed:
                data = _at_most(packed, limit, path)
    except InputError:
        raise
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged or truncated gzip file") from error
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error
    return data


def decode(data: bytes, name: PathLike) -> str:
    """Text with ``\\n`` line ends, from UTF-8, UTF-16 or UTF-32.

    Bytes of a legacy code page are kept as surrogates. They do no harm in a comment or a header, and match nothing
    elsewhere, so no code page is ever guessed.
    """
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8":
        even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
        if 4 * max(even, odd) > min(len(data), 4096):
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise InputError(f"{name} is not text, or is damaged {encoding.upper()}; save it as UTF-8") from error
    if "\0" in text:
        raise InputError(f"{name} is not a text file; save it as UTF-8 text")
    return tidy(text)


def tidy(text: str) -> str:
    for typed, meant in _TYPOGRAPHY.items():
        text = text.replace(typed, meant)
    return text.removesuffix("\x1a")


def read_text(path: PathLike, limit: int) -> str:
    return decode(read_bytes(path, limit), path)


def _at_most(stream: io.BufferedIOBase, limit: int, path: PathLike) -> bytes:
    parts, size = [], 0
    while part := stream.read(MEBIBYTE):
        parts.append(part)
        if (size := size + len(part)) > limit:
            raise InputError(f"{path} holds more than the limit of {limit // MEBIBYTE} MiB")
    return b"".join(parts)
