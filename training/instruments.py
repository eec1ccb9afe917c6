"""Render solo instruments, bass lines and hand percussion from a General MIDI sound font.

The multitracks are mostly bands with a drum kit. These clips widen the training mixtures.
The program `fluidsynth` must be on the PATH.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import mido
import numpy as np
import soundfile

RATE = 44_100
CLIP_SECONDS, PAUSE_SECONDS = 16, 3
CLIPS = {"melodies": 220, "basses": 64, "percussion": 140}
PERCUSSION_CHANNEL = 9
# General MIDI programs, counted from zero. Pianos, guitars and other plucked strings count twice.
STRUCK = [*range(6), *range(24, 29), 45, 46, *range(104, 109)]
MELODIC = [*range(32), *range(40, 47), *range(48, 55), *range(56, 96), *range(104, 112), *STRUCK]
BASSES = [*range(32, 40), 43]
TUNED_DRUMS = [115, 116, 117, 118]  # wood block, taiko, melodic tom, synthetic drum
# General MIDI's percussion keys.
HAND_DRUMS = [60, 61, 62, 63, 64, 65, 66, 86, 87, 41, 45, 48]
SMALL_PERCUSSION = [37, 39, 54, 56, 69, 70, 73, 75, 76, 77, 82, 85, 42, 44, 46, 51]
SCALE = np.array([0, 2, 4, 5, 7, 9, 11])


def pitch_of(degree, root):
    return int(np.clip(root + 12 * (degree // 7) + SCALE[degree % 7], 24, 100))


def line(rng, beat, root, reach, chords=False):
    """Yield notes as (start, length, key, velocity): a random walk on a scale, with rests."""
    lengths = beat * rng.choice([0.25, 0.5, 0.5, 1, 1, 2, 4], 3) * (1 + chords)
    held, rests, time, degree = rng.uniform(0.5, 1.1), rng.uniform(0, 0.3), 0.0, 0
    while time < CLIP_SECONDS:
        length = rng.choice(lengths)
        degree = int(np.clip(degree + rng.choice([-4, -2, -1, -1, 0, 1, 1, 2, 3]), -2, reach))
        for step in ((0, 2, 4) if chords else (0,)) if rng.random() > rests else ():
            yield (
                time + rng.uniform(0, 0.02),
                held * length,
                pitch_of(degree + step, root),
                rng.integers(55, 120),
            )
        time += length


def pattern(rng, beat, keys):
    """Yield hits on a grid of sixteenth notes. Each key has its own bar, which it plays loosely."""
    for key in keys:
        bar = rng.random(16) < rng.uniform(0.3, 1.2) / len(keys) ** 0.8
        bar[rng.integers(16)] = True
        accents = rng.uniform(55, 120, 16)
        for step in range(int(CLIP_SECONDS / beat * 4)):
            if rng.random() < (0.9 if bar[step % 16] else 0.04):
                velocity = np.clip(accents[step % 16] + rng.normal(0, 10), 25, 127)
                yield step * beat / 4 + rng.uniform(0, 0.02), 0.5, int(key), velocity


def part(rng, kind):
    """The channel, the program and the notes of one clip."""
    beat = 60 / rng.uniform(70, 160)
    if kind == "basses":
        return 0, rng.choice(BASSES), list(line(rng, beat, rng.integers(28, 40), 9))
    if kind == "melodies":
        root, texture = rng.integers(48, 70), rng.choice(["melody", "chords", "both"], p=[0.5, 0.2, 0.3])
        melody = line(rng, beat, root, 10) if texture != "chords" else ()
        chords = line(rng, beat, root - 10, 5, chords=True) if texture != "melody" else ()
        return 0, rng.choice(MELODIC), [*melody, *chords]
    if rng.random() < 0.2:
        return 0, rng.choice(TUNED_DRUMS), list(pattern(rng, beat, rng.integers(48, 76, 3)))
    drums = rng.choice(HAND_DRUMS, rng.choice([0, 2, 3, 3, 4]), replace=False)
    small = rng.choice(SMALL_PERCUSSION, rng.integers(0 if len(drums) else 1, 3), replace=False)
    return PERCUSSION_CHANNEL, 0, list(pattern(rng, beat, [*drums, *small]))


def messages(rng, kind):
    """Yield (seconds, message) for one clip.

    Each hit is a little out of tune, as no two real ones are alike.
    """
    channel, program, notes = part(rng, kind)
    yield 0, mido.Message("program_change", channel=channel, program=int(program))
    yield (
        0,
        mido.Message("control_change", channel=channel, control=91, value=int(rng.integers(110))),
    )  # reverb
    for start, length, key, velocity in notes:
        bend = int(rng.normal(0, 900 if kind == "percussion" else 60))
        yield start, mido.Message("pitchwheel", channel=channel, pitch=bend)
        yield start, mido.Message("note_on", channel=channel, note=key, velocity=int(velocity))
        yield min(start + length, CLIP_SECONDS + 1), mido.Message("note_off", channel=channel, note=key)
    yield CLIP_SECONDS + 1.5, mido.Message("control_change", channel=channel, control=120)  # all sound off


def render(font, folder, kind):
    """All clips of a kind are played in one file, which is then cut."""
    rng, spacing = np.random.default_rng(list(CLIPS).index(kind)), CLIP_SECONDS + PAUSE_SECONDS
    timed = [(n * spacing + time, each) for n in range(CLIPS[kind]) for time, each in messages(rng, kind)]
    song, last = mido.MidiFile(ticks_per_beat=500), 0  # a tick is a millisecond at the default tempo
    track = song.add_track()
    for time, message in sorted(timed, key=lambda pair: pair[0]):
        track.append(message.copy(time=round(1000 * time) - last))
        last = round(1000 * time)
    (folder / kind).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as work:
        song.save(f"{work}/all.mid")
        command = ["fluidsynth", "-niq", "-C0", "-r", str(RATE), "-O", "float", "-F", f"{work}/all.wav"]
        subprocess.run([*command, font, f"{work}/all.mid"], check=True)
        for number in range(CLIPS[kind]):
            clip = soundfile.read(f"{work}/all.wav", CLIP_SECONDS * RATE, number * spacing * RATE)[0]
            if np.abs(clip).max() > 1e-3:
                soundfile.write(folder / kind / f"{number}.flac", 0.9 * clip / np.abs(clip).max(), RATE)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("font", type=Path, help="a General MIDI sound font, such as FluidR3_GM.sf2")
    parser.add_argument("work", type=Path, help="the work folder of fit.py")
    arguments = parser.parse_args()
    for kind in CLIPS:
        render(arguments.font.resolve(), arguments.work / "instruments", kind)
