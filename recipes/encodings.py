"""Which form of Unicode a file says that it is in."""

import codecs

# UTF-32 first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def unicode_encoding(contents: bytes) -> str:
    """By its byte-order mark, or else by the zero bytes of a first letter, as YAML does."""
    for marks, name in _MARKS:
        if contents.startswith(marks):
            return name
    if contents[:4].count(0) == 3:
        return "utf-32-le" if contents[0] else "utf-32-be"
    if 0 in contents[:2]:
        return "utf-16-le" if contents[0] else "utf-16-be"
    return "utf-8-sig"
