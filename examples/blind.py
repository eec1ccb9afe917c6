"""Separate two sources that take turns, with no examples of either."""

import soundfile

import bgsnmf

rate = 8000
drums, chords = bgsnmf.demo_stems(rate=rate).values()
drums[6 * rate :] = 0
chords[: 3 * rate] = 0

result = bgsnmf.blind(drums + chords, rate, sources=2)
for name, stem in result.stems.items():
    soundfile.write(f"{name}.wav", stem, rate, "FLOAT")
    print(name, "plays during", result.activity[name])
