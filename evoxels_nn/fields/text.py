"""Text, in whichever encoding an editor or a spreadsheet has saved it."""

from evoxels_nn.errors import warn_of_assumption


def decode(data: bytes, name: str) -> str:
    if data.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return data.decode("utf-32")
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252")
    warn_of_assumption(
        f"{name} is not UTF-8, and is read as Windows-1252. If names are wrong, save it as UTF-8."
    )
    return text
