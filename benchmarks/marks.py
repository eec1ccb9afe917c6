"""`extract` with marked stretches. Each file of noise/ gets the weights that were fitted without its half."""

from cases import load, mixture, row, run_parts  # isort: skip (it puts training/ on the path)
import levels as training
import noisereduce
import numpy as np
import soundfile
from scipy.signal import ShortTimeFFT, get_window

import bgsnmf
from bgsnmf.tasks.extract import levels
from bgsnmf.tasks.scores import si_sdr

MARKED, ALONE = 0.4, 2  # seconds


def decision_directed(noisy, rate):
    """The Wiener filter with windows of 32 ms, a smoothing of 0.98 and a floor of 0.1 on the gain."""
    stft = ShortTimeFFT(get_window("hann", round(0.032 * rate)), round(0.008 * rate), rate)
    spectrum, last = stft.stft(noisy), 1.0
    noise = np.mean(np.abs(spectrum[:, 1 : int(MARKED / stft.delta_t)]) ** 2, axis=1)
    for frame in spectrum.T:
        ratio = np.abs(frame) ** 2 / noise
        prior = 0.98 * last + 0.02 * np.maximum(ratio - 1, 0)
        gain = np.maximum(prior / (1 + prior), 0.1)
        frame[:], last = gain * frame, gain**2 * ratio
    return stft.istft(spectrum, k1=len(noisy))


def noise(data):
    found, rate, own = [], training.RATE, levels.FILE
    for clean, noisy, fold in training.noise_files(data):
        levels.FILE, clip = training.file_of(fold), noisy[: int(MARKED * rate)]
        estimates = {
            "untouched": noisy,
            "marked": bgsnmf.extract(noisy, rate, marks={"noise": [(0, MARKED)]}).stems["rest"],
            "as a clip": bgsnmf.extract(noisy, rate, {"noise": clip}, background=True).stems["background"],
            "decision-directed": decision_directed(noisy, rate),
            "noisereduce": noisereduce.reduce_noise(noisy, rate),
            "noisereduce, stationary": noisereduce.reduce_noise(noisy, rate, True, clip),
        }
        found.append([si_sdr(clean, each) for each in estimates.values()])
    levels.FILE = own
    row("SI-SDR", "mean", "least gain")
    for name, scores in zip(estimates, np.transpose(found), strict=True):
        row(name, scores.mean(), (scores - np.transpose(found)[0]).min())


def each_alone(data):
    """Each source sounds alone for 2 s, and then all together. Only that last part is scored."""
    for kind in ("speech", "pairs"):
        found, rate = [], soundfile.info(next((data / kind).glob("*/*.flac"))).samplerate
        for truth in load(data / kind).values():
            clips, later = (
                {name: x[part] for name, x in truth.items()}
                for part in (slice(ALONE * rate), slice(ALONE * rate, None))
            )
            audio = np.concatenate([*clips.values(), mixture(later)])
            marks = {name: [(ALONE * k, ALONE * (k + 1))] for k, name in enumerate(clips)}
            results = bgsnmf.extract(audio, rate, marks=marks), bgsnmf.extract(audio, rate, clips)
            found.append(
                [
                    np.mean([si_sdr(x, each.stems[name][-len(x) :]) for name, x in later.items()])
                    for each in results
                ]
            )
        row(f"{kind}: SI-SDR with marks, and with clips", *np.mean(found, axis=0))


if __name__ == "__main__":
    run_parts(__doc__, noise, each_alone)
