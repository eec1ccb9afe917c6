"""Users' text, kept as text."""

import codecs
import re


def plot_label(text: str, width: int = 60) -> str:
    """Shortened, and kept from being read as maths."""
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    return (text if len(text) <= width else "…" + text[1 - width :]).replace("$", r"\$")


def encoding_of(content: bytes) -> str:
    """Of a text file. What is neither UTF-16 nor UTF-8 is nearly always Windows-1252."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if content[1:40:2] and not any(content[1:40:2]) and all(content[:40:2]):
        return "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(content)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def for_spreadsheet(label: object) -> object:
    """An apostrophe goes before text that a spreadsheet would run as a formula."""
    is_formula = (
        isinstance(label, str)
        and re.match(r"\s*[-=+@]|[\t\r]", label)
        and not re.fullmatch(r"-[\d.]+", label)
    )
    return f"'{label}" if is_formula else label


def from_spreadsheet(label: str) -> str:
    """Undo `for_spreadsheet`."""
    return label[1:] if label.startswith("'") and for_spreadsheet(label[1:]) == label else label
