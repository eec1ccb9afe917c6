"""Hits as a General MIDI file."""

import io
from typing import Any

KEYS = {"kick": 36, "snare": 38, "toms": 45, "hihat": 42, "cymbals": 49}
DRUM_CHANNEL = 9  # channel 10, counted from zero
TICKS_PER_BEAT, TICKS_PER_SECOND = 960, 1920  # at 120 beats a minute, which an editor assumes too
NOTE_TICKS = 40  # shorter than the gap between two hits of a piece


def midi_file(hits: Any, seconds: float) -> bytes:
    """`hits` has the columns time, piece and velocity. The track is as long as the recording."""
    import mido

    events = []
    for time, piece, velocity in zip(hits["time"], hits["piece"], hits["velocity"], strict=True):
        note, tick = {"channel": DRUM_CHANNEL, "note": KEYS[piece]}, round(time * TICKS_PER_SECOND)
        events += [
            (tick, mido.Message("note_on", velocity=velocity, **note)),
            (tick + NOTE_TICKS, mido.Message("note_off", **note)),
        ]
    end = max([round(seconds * TICKS_PER_SECOND), *(tick for tick, _ in events)])
    track, last = (
        mido.MidiTrack(
            [mido.MetaMessage("track_name", name="Drums"), mido.MetaMessage("set_tempo", tempo=500_000)]
        ),
        0,
    )
    for tick, message in [
        *sorted(events, key=lambda event: event[0]),
        (end, mido.MetaMessage("end_of_track")),
    ]:
        track.append(message.copy(time=tick - last))
        last = tick
    file = io.BytesIO()
    mido.MidiFile(type=0, ticks_per_beat=TICKS_PER_BEAT, tracks=[track]).save(file=file)
    return file.getvalue()
