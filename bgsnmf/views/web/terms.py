"""Advice in the words of the page's own controls."""

from typing import Any

from bgsnmf.support.terms import CommandTerms

LABELS = {
    "components": "Components to learn, at most",
    "samples": "Where the samples are",
    "groups": "Column of groups",
    "missing": "What stands for a missing cell",
    "features": "Type of features",
    "likelihood": "Likelihood",
    "noise": "Noise level",
    "method": "Method",
    "draws": "Draws",
    "warmup": "Warm-up",
    "track": "Sound track",
    "within": "Only within",
    "tempo": "Tempo of the MIDI file",
    "sources": "Number of sources",
}


class PageTerms(CommandTerms):
    go_on = "the button “Go on”"
    start_anew = "the button “Factor”"
    has_limits = False

    def setting(self, name: str, value: Any = None) -> str:
        if name not in LABELS:
            return f"the command's {super().setting(name, value)}"
        return self.name(name) if value is None else f"{self.name(name)} set to {value}"

    def missing_words(self, words: list[str]) -> str:
        return self.setting("missing", ", ".join(words))

    def name(self, name: str) -> str:
        return f"“{LABELS[name]}”" if name in LABELS else name
