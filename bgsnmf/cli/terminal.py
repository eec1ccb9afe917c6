"""What the command prints. File names and remote titles stay plain text on any terminal."""

import shutil
import sys
import textwrap


def printable(text: str) -> str:
    """One line, with no control character that a terminal would obey."""
    return "".join(
        c if c.isprintable() or c == "\u3000" else c.encode("unicode_escape").decode() for c in text
    )


def tolerate_any_text() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def say(text: str, wrap: bool = False) -> None:
    """With `wrap`, a terminal gets indented lines that break between words."""
    text = printable(text)
    if wrap and sys.stdout.isatty():
        text = textwrap.fill(text, min(shutil.get_terminal_size().columns, 100), subsequent_indent="  ")
    print(text, flush=True)


def complain(kind: str, text: str) -> None:
    print(f"{kind}: {printable(text)}", file=sys.stderr, flush=True)


def describe(error: BaseException) -> str:
    """An error in one line."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return "not enough memory" if isinstance(error, MemoryError) else str(error)
