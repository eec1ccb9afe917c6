"""Hits as a General MIDI file."""

import io
import numbers
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from bgsnmf.support.errors import InputError

KEYS = {"kick": 36, "snare": 38, "toms": 45, "hihat": 42, "cymbals": 49}
DRUM_CHANNEL = 9  # channel 10, counted from zero
TICKS_PER_BEAT = 960
USUAL_TEMPO, SLOWEST, FASTEST = 120, 20, 999  # beats a minute. An editor assumes the first too.
NOTE_SECONDS = 1 / 48  # shorter than the gap between two hits of a piece


def checked_tempo(tempo: object) -> float:
    if (
        isinstance(tempo, bool)
        or not isinstance(tempo, numbers.Real)
        or not SLOWEST <= float(tempo) <= FASTEST
    ):
        raise InputError(f"the tempo must be from {SLOWEST} to {FASTEST} beats a minute, not {tempo!r}")
    return float(tempo)


def tagged_tempo(tags: Iterable[tuple[str, str]], notices: list[str]) -> float:
    """That of a file's tags, or else the usual one."""
    for text in (text for name, text in tags if name.casefold() in ("bpm", "tempo")):
        with suppress(ValueError):
            return checked_tempo(float(text.casefold().replace(",", ".").removesuffix("bpm")))
        notices.append(
            f"the file's tempo tag {text!r} cannot be used, so the MIDI is at {USUAL_TEMPO} beats a minute"
        )
    return USUAL_TEMPO


def midi_file(hits: Any, seconds: float, tempo: float = USUAL_TEMPO) -> bytes:
    """`hits` has the columns time, piece and velocity. The track is as long as the recording.

    Every note keeps its time in seconds, at any tempo.
    """
    import mido

    microseconds, events = mido.bpm2tempo(checked_tempo(tempo)), []
    ticks_per_second = TICKS_PER_BEAT * 1e6 / microseconds
    for time, piece, velocity in zip(hits["time"], hits["piece"], hits["velocity"], strict=True):
        note = {"channel": DRUM_CHANNEL, "note": KEYS[piece]}
        tick = round(time * ticks_per_second)
        events += [
            (tick, mido.Message("note_on", velocity=velocity, **note)),
            (tick + round(NOTE_SECONDS * ticks_per_second), mido.Message("note_off", **note)),
        ]
    end = max([round(seconds * ticks_per_second), *(tick for tick, _ in events)])
    events.sort(key=lambda event: event[0])
    events.append((end, mido.MetaMessage("end_of_track")))
    track, last = mido.MidiTrack(), 0
    track.append(mido.MetaMessage("track_name", name="Drums"))
    track.append(mido.MetaMessage("set_tempo", tempo=microseconds))
    for tick, message in events:
        track.append(message.copy(time=tick - last))
        last = tick
    file = io.BytesIO()
    mido.MidiFile(type=0, ticks_per_beat=TICKS_PER_BEAT, tracks=[track]).save(file=file)
    return file.getvalue()
