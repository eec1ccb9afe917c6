"""Users' text, kept as text."""


def plot_label(text: str, width: int = 60) -> str:
    """Shortened, and kept from being read as maths."""
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    return (text if len(text) <= width else "…" + text[1 - width :]).replace("$", r"\$")
