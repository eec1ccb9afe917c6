"""Users' text, kept as text."""

import codecs
import csv
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

# What Windows saves text in, around the world. Shift JIS has plain letters as the second bytes of some signs.
LATIN_SCRIPTS = "cp1252", "cp1250", "cp1254", "cp932"
OTHER_SCRIPTS = (
    "cp1252",
    "cp1251",
    "koi8-r",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "big5hkscs",
    "euc_kr",
)
LEAST_CONFIDENCE = 0.05  # below which Latin letters are taken to be Western European


def plot_label(text: str, width: int = 60) -> str:
    """Shortened, and kept from being read as maths."""
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    return (text if len(text) <= width else "…" + text[1 - width :]).replace("$", r"\$")


def unicode_encoding(start: bytes) -> str:
    """Which of Unicode's encodings a text has, if it has any, by its first bytes."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start[1:40:2] and not any(start[1:40:2]) and all(start[:40:2]):
        return "utf-16-le"
    return "utf-8-sig"


def legacy_encoding(content: bytes) -> str:
    """A guess for text that is not Unicode. Numbers say nothing about it, so only the words are shown."""
    import chardet

    words = [word for word in re.split(rb"[\s,;]+", content) if not word.isascii()]
    text = b" ".join(dict.fromkeys(words))[:20_000]
    if not text:
        return "cp1252"
    # Accents and signs such as µ stand alone among plain letters. Other scripts fill whole words.
    fills_words = 2 * sum(map(len, re.findall(rb"[\x80-\xff]{2,}", text))) > sum(x > 127 for x in text)
    guess = chardet.detect(text, include_encodings=OTHER_SCRIPTS if fills_words else LATIN_SCRIPTS)
    is_known = guess["encoding"] and (fills_words or guess["confidence"] > LEAST_CONFIDENCE)
    return codecs.lookup(str(guess["encoding"]) if is_known else "cp1252").name


def decoded(content: bytes) -> str:
    """The text of a file in any usual encoding."""
    encoding = unicode_encoding(content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return content.decode(legacy_encoding(content) if encoding == "utf-8-sig" else encoding, "replace")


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


def names_in(text: str, known: Collection[str] = ()) -> list[str]:
    """The names in a flag's value, which has commas between them. One that holds a comma may be quoted."""
    names = [text] if text in known else next(csv.reader([text], skipinitialspace=True), [])
    return [name if name in known else name.strip() for name in names if name.strip()]


def write_csv(frame: Any, path: Path, float_format: str | None = None) -> None:
    """A DataFrame without its index, in a form that a spreadsheet, R and pandas all open rightly.

    Excel reads UTF-8 only after a byte order mark. Plain ASCII goes without one, as old R prefers.
    """
    frame = frame.rename(columns=for_spreadsheet)
    for place, kind in enumerate(frame.dtypes):
        if kind.kind not in "fiub":
            labels = frame.iloc[:, place].astype(object)
            frame.isetitem(place, labels.map({label: for_spreadsheet(label) for label in labels.unique()}))
    text = frame.to_csv(index=False, float_format=float_format, lineterminator="\n")
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))
