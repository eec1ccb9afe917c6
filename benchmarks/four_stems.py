"""Drums, bass, voice and the rest. Each song gets the constants that were fitted without its fold."""

import itertools
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from cases import COMMAND, RATE, hpss, measured, mixture, row, run_parts, write_song
from drums import coverage, share, songs, summarise
from scipy.signal import butter, sosfiltfilt

import bgsnmf
from bgsnmf.tasks.scores import sdr

SUNG = 2  # % of the energy


def four(audio, preset):
    return bgsnmf.separate(audio, RATE, preset=preset, bass=True, vocals=True)


def is_sung(stems):
    return "vocals" in stems and share(stems["vocals"], mixture(stems)) >= SUNG


def librosas_voice(audio):
    """The recipe of its gallery, with the mask of the downmix on each channel."""
    import librosa

    spectra = librosa.stft(np.ascontiguousarray(audio.T))
    whole, width = np.abs(spectra).mean(axis=0), int(librosa.time_to_frames(2, sr=RATE))
    width = min(width, (whole.shape[1] - 1) // 2 - 1)
    usual = np.minimum(
        whole, librosa.decompose.nn_filter(whole, aggregate=np.median, metric="cosine", width=width)
    )
    mask = librosa.util.softmask(whole - usual, 10 * usual, power=2)
    return librosa.istft(mask * spectra, length=len(audio)).T


def default(data):
    found = defaultdict(dict)
    for song in songs(data):
        truth, result = song.stems, four(mixture(song.stems), "default")
        drums = sdr(truth["drums"], result.stems["rhythmic"])
        figures = {"drums SDR": drums, "drums over HPSS": drums - song.hpss_sdr}
        figures["error of the grade"] = abs(result.grade["sdr"] - drums)
        names = "90 % bound covers", "in the loudest tenth", "50 % bound covers"
        figures |= zip(names, coverage(result, truth["drums"]), strict=True)
        if "bass" in truth:
            low = sosfiltfilt(
                butter(4, 150, fs=RATE, output="sos"), mixture(truth) - result.stems["rhythmic"], 0
            )
            figures["bass SDR"] = sdr(truth["bass"], result.stems["bass"])
            figures["over the low-pass"] = figures["bass SDR"] - sdr(truth["bass"], low)
        if is_sung(truth):
            figures["voice SDR"] = sdr(truth["vocals"], result.stems["vocals"])
        row(song.name, *map(float, figures.values()))
        for name, value in figures.items():
            found[name][song.name] = float(value)
    summarise("default", found)


def voice(data):
    """By the preset fast, on the songs that are sung."""
    found = defaultdict(dict)
    for song in (each for each in songs(data) if is_sung(each.stems)):
        truth, audio = song.stems["vocals"], mixture(song.stems)
        stereo, mono = (four(x, "fast").stems["vocals"] for x in (audio, audio.mean(axis=1)))
        seconds = len(truth) // RATE
        true, ours, whole = (
            np.square(x[: seconds * RATE]).reshape(seconds, -1).sum(1) for x in (truth, stereo, audio)
        )
        figures = {
            "SDR": sdr(truth, stereo),
            "librosa's SDR": sdr(truth, librosas_voice(audio)),
            "dB lost in mono": sdr(truth, stereo) - sdr(truth.mean(axis=1), mono),
            "without the voice, dB of the mix": 10
            * np.log10(share(four(audio - truth, "fast").stems["vocals"], audio - truth) / 100),
        }
        if (is_quiet := true < 1e-3 * whole).any():
            figures["in seconds without it"] = 10 * np.log10(ours[is_quiet].sum() / whole[is_quiet].sum())
        for name, value in figures.items():
            found[name][song.name] = float(value)
    summarise("fast", found)


def placement(data, every=3):
    """By the preset fast, on 11 s of every third song that is sung: the voice's SDR in other forms."""
    import soxr

    found = defaultdict(dict)
    for song in itertools.islice((each for each in songs(data) if is_sung(each.stems)), 0, None, every):
        sung, band = (
            song.stems["vocals"][: 11 * RATE],
            (mixture(song.stems) - song.stems["vocals"])[: 11 * RATE],
        )
        mono = sung.mean(axis=1, keepdims=True)
        forms = {
            "as it is": (sung, band),
            "one channel silent": (sung * [1, 0], band * [1, 0]),
            "one channel inverted": (sung * [1, -1], band * [1, -1]),
            "off centre": (mono * [1.3, 0.55], band),
            "doubled left and right": (np.hstack([mono, np.roll(mono, 1300, 0)]), band),
            "in the centre of 5.1": (mono * [0, 0, 1.41, 0, 0, 0], np.hstack([band, 0 * band, 0.3 * band])),
            "at 16 kHz": (soxr.resample(sung, RATE, 16_000), soxr.resample(band, RATE, 16_000)),
        }
        for name, (truth, rest) in forms.items():
            stems = bgsnmf.separate(
                truth + rest, 16_000 if "16" in name else RATE, preset="fast", bass=True, vocals=True
            ).stems
            found[name][song.name] = sdr(truth, stems["vocals"])
    summarise("SDR", found)


def computed_hpss(data):
    """The column hpss_sdr of songs.csv, against librosa's HPSS run here."""
    gaps = [
        sdr(song.stems["drums"], hpss(np.ascontiguousarray(mixture(song.stems).T))["rhythmic"].T)
        - song.hpss_sdr
        for song in songs(data)
    ]
    row("computed less stored, dB: mean, largest", np.mean(gaps), np.abs(gaps).max())


def cost(data):
    """The command on three minutes of stereo, each after a run that fills the cache."""
    with tempfile.TemporaryDirectory() as folder:
        short, song = (write_song(Path(folder, f"{length}.wav"), data, length) for length in (20, 180))

        def spent(*flags):
            measured(*COMMAND, "separate", short, "-o", folder, "--overwrite", *flags)
            return measured(*COMMAND, "separate", song, "-o", folder, "--overwrite", *flags)

        for preset in ("default", "fast"):
            two, every = spent("--preset", preset), spent("--preset", preset, "--bass", "--vocals")
            row(preset, "seconds and GB of two stems, of four; the ratio", *two, *every, every[0] / two[0])


if __name__ == "__main__":
    run_parts(__doc__, default, voice, placement, computed_hpss, cost)
