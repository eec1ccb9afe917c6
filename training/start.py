"""Every parameter of the song model: its unit, its meaning, and the round value that a fit starts from.

A profile has a value at each of 35, 60, 100, 170, 300, 800, 3,000 and 10,000 Hz; a shorter one spans
the same range. The kit's rows are
the kick and the snare with cymbals.
"""

import numpy as np

ENTRIES = {}
BIN_CUES = (
    "bias",
    "peak",
    "high_peak",
    "level",
    "burst",
    "rise",
    "fall",
    "loudness",
    "steady_near",
    "glide_near",
    "click_near",
)
PHASE_CUES = ("steady", "glide", "click", "low_glide", "middle_click", "middle_peak")
KICK_CUES = ("kick_share", "kicks_steady", "kicks_glide", "kicks_peak")
DRUM_CUES = ("ratio", "share", "notes", "unexplained", "strength", "band_share", "low_share", "high_share")
SONG_CUES = ("balance", "dominance", "high_coverage")
FLAT = np.zeros(8)


def entry(name, unit, value):
    ENTRIES[name] = unit, np.array(value, np.float32)


def profiles(prefix, unit, cues, size, **first):
    """A cue that has a first value gets all eight anchors, and any other gets `size`."""
    for cue in cues:
        value = np.zeros(8) + first[cue] if cue in first else np.zeros(size)
        entry(f"{prefix}.{cue}", f"{unit} per unit of the cue, by frequency", value)


profiles(
    "importance", "log weight of a bin", BIN_CUES, 3, bias=[1, 1, 1, 0, 0, -1, -1, 0], high_peak=1, level=-1
)
profiles("cost.common", "log odds of half the drums' cost", BIN_CUES, 3, bias=0, peak=-1)
profiles("cost.individual", "log odds of half the slow part's cost", BIN_CUES, 3, bias=-3.5, peak=-1)
profiles("cost.note", "log odds of half the notes' cost", BIN_CUES, 3, bias=-2.5, peak=-1)

entry(
    "kit.spectrum",
    "log prior mean, by drum and frequency",
    [[1, 1, 1, 0, -1, -1, -1, -1], [-1, -1, -1, 1, 1, 1, 0, 1]],
)
entry("kit.follows_rise", "power of the mean rise times 4, by drum and frequency", [FLAT + 1] * 2)
entry("kit.envelope", "log level, by drum and lag knot", [[-2.5, 0, -0.3, -0.6, -1, -1.5, -2, -2.5]] * 2)
entry("kit.damping", "log decay over a hit, by drum and frequency", [FLAT] * 2)
entry("kit.counts", "log prior mass of an entry in 6 s, by drum and frequency", [FLAT] * 2)
entry("kit.onset", "log weight of a rise, by drum and frequency", [[0, 1, 1, 0, 0, -1, -1, 0], FLAT])
entry("kit.onset_floor", "log of the least onset strength, by drum", [-2, -2])
entry("kit.onset_power", "power of the onset strength in the prior mean, by drum", [1, 1])
entry("kit.price", "log price, by drum", [-4, -4])
entry("kit.off_onset_price", "log price per unit of prior rate, by drum", [-5, -5])
entry("kit.coverage", "log weight of a band in the coverage, by drum and frequency", [FLAT] * 2)
entry("kit.least_coverage", "log share of the spectrum, by drum", [-3.5, -3.5])
entry("kit.surcharge", "log price below that share, by drum", [-1, -1])
entry("kit.surcharge_slope", "log odds per log share, by drum", [2, 2])
entry("individual.envelope", "log level, every 4.7 frames", [-1, 0, -0.5, -0.7, -1])
entry("note.envelope", "log level, by frame", [-2, -1, -0.3, 0, 0, -0.3, -1, -2])
entry("note.partials", "log level, by partial", np.zeros(12))
entry("note.damping", "power by which partials fall, by pitch", np.ones(5))
entry("note.width", "log Hz", 2.2)
entry("note.floor", "log level between the partials", -6)
entry("note.counts", "log prior mass of a basis in 6 s", 5)
entry("note.price", "log price, by pitch", np.zeros(5))
entry("note.crowding", "power of a note's share of its moment", 0.5)
entry("note.least_share", "log share", -3)
entry("note.support", "log weight of the knot before and of the knot after", [-1, -1])
entry("note.habit", "power of a note's share of the block", 0.2)
entry("start.drums", "log weight, by drum", [-1, -1])
entry("start.notes", "log weight per unit of level", -2)
profiles(
    "mask",
    "log odds of the drums",
    BIN_CUES + PHASE_CUES + KICK_CUES + DRUM_CUES + SONG_CUES,
    5,
    ratio=1.2,
    unexplained=-0.5,
    balance=1,
    bias=0.5,
)

entry("example.trust", "log odds of the example in the prior mean, by drum", [2, 2])
entry("example.counts", "log factor on the prior mass, by drum", [4, 4])
entry("example.balance", "log odds per unit of mismatch, by frequency", FLAT + 2)

# The profiles of the bass and of the voice lie on anchors of their own: see `song.lines.line`.
for prefix, unit, first in (
    (
        "bass",
        "log odds of the bass",
        {"bias": [3, 3, 2, 0, -1, -3], "bass_ever": [1] * 4, "level": [0] * 6, "with_bass": [0] * 6}
        | dict.fromkeys(("notes", "band_over_bass"), [0] * 3)
        | dict.fromkeys(("burst", "loudness", "drums", "lowest", "over_bass", "bass_now"), [0] * 4)
        | dict.fromkeys(("centred", "band_centred"), [0] * 4),
    ),
    (
        "bass_again",
        "further log odds of the bass",
        {"comb": [1] * 4}
        | dict.fromkeys(("bias", "first", "band_comb", "comb_peak", "under", "pitch", "sure"), [0] * 4)
        | dict.fromkeys(("timbre", "same_note"), [0] * 4),
    ),
):
    for cue, value in first.items():
        entry(f"{prefix}.{cue}", f"{unit} per unit of the cue, by frequency", value)
FIRST_PASS_OF_THE_BASS = [name for name in ENTRIES if name.startswith("bass")]

# `lines.py` fits the rest of the bass's second mask, the voice, and the drums' second pass. Their cues are
# listed by the number of values in a profile.
for prefix, unit, cues in (
    (
        "bass_again",
        "further log odds of the bass",
        {1: "width ever_sure", 3: "off_middle held_near level changeable over_others band_share"},
    ),
    (
        "vocals",
        "log odds of the voice",
        {
            6: "bias",
            3: "off_middle held_near held_briefly_near band_held taken drums notes level over_frame "
            "over_half_second over_block over_similar unlike_similar aperiodic",
            1: "width",
        },
    ),
    (
        "vocals_again",
        "further log odds of the voice",
        {
            3: "bias first comb fundamental band_comb timbre same_note over_others",
            1: "active_now",
        },
    ),
    ("drums_again", "log odds of half the drums' gain", {5: "bias bass voice_comb held"}),
):
    for size, names in cues.items():
        profiles(prefix, unit, names.split(), size)
entry(
    "vocals_line.template",
    "log odds of a pitch per unit of the voice and of the log spectrum, by six partials and four gaps",
    [[3, 3, 2, 2, 1.5, 1.5, -1, -1, -1, -1], [0.3, 0.3, 0.5, 0.3, 0.3, 0.2, -0.2, -0.5, -0.5, -0.3]],
)
entry("vocals_line.prior", "log odds of a pitch, from 85 to 1,000 Hz", [-0.5, 0, 1, 0, -0.5])
entry("vocals_line.support", "power of a pitch's chance nearby, and in the whole block", [0, 0.5])
entry("bass_line.depth", "log weight of a band in the bass's level, by frequency", [0, 0, -1, -3, -3, 0])
entry(
    "bass_line.template",
    "log odds of a pitch per unit of the bass and of the log spectrum, by six partials and four gaps",
    [[1, 1, 0.7, 0.5, 0.3, 0.2, -0.5, -0.3, -0.3, -0.3], [0.5, 0.3, 0.3, 0.2, 0, 0, -0.5, -0.3, -0.3, -0.3]],
)
entry("bass_line.prior", "log odds of a pitch, from 30 to 250 Hz", np.zeros(5))
entry("bass_line.support", "power of a pitch's chance nearby, and in the whole block", [0.5, 0.3])
entry("bass_line.partials", "weight in the comb, by partial", np.ones(6))

# Rows: the drums' two windows, the rest's two, and the drums and the rest in the preconditioner.
# Frequencies: 40, 80, 160, 400 and 1,500 Hz.
entry("resplit.bias", "log variance, by window and frequency", [[-0.7] * 5] * 4 + [[0] * 5] * 2)
entry("resplit.own", "power of the estimate times 4, by window and frequency", np.full((6, 5), 3))
entry("resplit.near", "power of its neighbourhood over it times 4, by window and frequency", np.zeros((6, 5)))
entry("resplit.mixture", "power of the mixture over it times 4, by window and frequency", np.zeros((6, 5)))
entry("resplit.floor", "log share of the bin's mean power, by window", np.full(6, -4.5))
for name, unit, value in (
    ("unlike", "log share of the drums' power by which an uncorrelated hit differs", -1),
    ("unlike_power", "power of one minus the squared correlation", 2),
    ("overrun", "log share by which a hit differs once another has struck", -2.5),
    ("prior_width", "log variance of the shared waveform over the drums' power", 1.5),
    ("own", "log odds of the share of a hit that is its own", -2),
    ("own_growth", "log odds added after 0.45 s", 3),
    ("rest_bias", "log factor on the power of the rest", 0.7),
    ("steadying", "log odds of the neighbourhood in the power of the rest", 0),
    ("like_steadying", "the same under a like hit", 0),
    ("mean_gain", "log gain of the mean hit", 0),
    ("gain", "log gain of the change", 0),
):
    entry(f"repeats.{name}", f"{unit}, by frequency", np.full(5, value))
entry("low_band.doubtful_growth", "log ratio of energies at which half of the change is kept", 1)
entry("low_band.slope", "log odds per log ratio", 5)

# Frequencies: 35, 100, 300, 3,000 and 10,000 Hz.
ERROR_CUES = [f"{reach}{stem}" for reach in ("", "wide_", "usual_", "overall_") for stem in ("drums", "rest")]
for cue in ("bias", "share", "wide", "usual", "own", "own_drums", *ERROR_CUES):
    first = {"drums": 0.8, "rest": 0.5}.get(cue, 0)
    entry(f"error.{cue}", "log 90 % bound per unit of the cue, by frequency", np.full(5, first))
profiles("error_spread", "log spread of the log error", ("bias", "drums", "rest", "wide"), 5)
entry(
    "error_levels",
    "log distance between the levels 5, 25, 50, 75, 90, 97 and 99.5 %",
    [0, -0.4, -0.5, -0.6, -0.6, -0.5],
)
entry("grade", "dB of SDR: a constant, and per dB of each predictor", np.zeros(6))
