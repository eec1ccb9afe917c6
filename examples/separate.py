"""Split a song into drums and the rest. Usage: python separate.py [SONG]; without one, a synthetic piece."""

import sys

import soundfile

import bgsnmf

audio, rate = (
    bgsnmf.read(sys.argv[1]) if len(sys.argv) > 1 else (sum(bgsnmf.demo_stems(rate=8000).values()), 8000)
)
result = bgsnmf.separate(audio, rate)
for name, stem in result.stems.items():
    soundfile.write(f"{name}.wav", stem, rate, "FLOAT")
print(result.diagnostics)
