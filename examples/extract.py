"""Pull the drums out of a piece, given one other clip of them and none of the rest."""

import soundfile

import bgsnmf

rate = 8000
mixture = sum(bgsnmf.demo_stems(rate=rate).values())
example = bgsnmf.demo_stems(3, rate, seed=1)["rhythmic"]

bgsnmf.learn((example, rate)).save("drums.npz")
result = bgsnmf.extract(mixture, rate, {"drums": "drums.npz"}, background=True)
for name, stem in result.stems.items():
    soundfile.write(f"{name}.wav", stem, rate, "FLOAT")
print(result.usage)
