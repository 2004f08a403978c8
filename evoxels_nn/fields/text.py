"""Text, in whichever encoding an editor or a spreadsheet has saved it."""

import codecs

from evoxels_nn.errors import warn_of_assumption


def encoding_of(data: bytes, is_whole: bool = True) -> str:
    """Of a file with this content, or this beginning."""
    if data.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return "utf-32"
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return "utf-16"
    if data[:2].count(0) == 1:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data, is_whole)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def decode(data: bytes, name: str) -> str:
    encoding = encoding_of(data)
    text = data.decode(encoding)
    if encoding == "cp1252":
        warn_of_assumption(
            f"{name} is not UTF-8, and is read as Windows-1252. If names are wrong, save it as "
            "UTF-8."
        )
    return text
