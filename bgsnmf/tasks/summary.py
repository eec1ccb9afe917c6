"""What a result is, in words for someone who wants to hear it."""

from typing import Any

MEANINGS = {"rhythmic": "the drums", "harmonic": "the rest"}
# From each SDR in dB: how much of the stem's energy is wrong, and what that means.
GRADES = ((9, "clean"), (6, "fairly clean, with some bleed"), (3, "usable, with clear bleed"), (-99, "rough"))


def label(job: str, stem: str) -> str:
    return f"{stem} ({MEANINGS[stem]})" if job == "separate" and stem in MEANINGS else stem


def headline(job: str, stems: list[str], grade: dict[str, Any] | None) -> str:
    *others, last = (label(job, stem) for stem in stems)
    text = f"Split into {', '.join(others)} and {last}."
    if not grade:
        return text
    if grade["drum_share"] < 0.01:
        return f"{text} Hardly any drums were found."
    words = next(words for least, words in GRADES if round(grade["sdr"]) >= least)
    return f"{text} The drums are probably {words}: about {grade['sdr']:.0f} dB above their errors."
