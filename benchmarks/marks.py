"""`extract` with marked stretches. Each file of noise/ gets the weights that were fitted without its half."""

from collections import defaultdict

from cases import load, mixture, row, run_parts  # isort: skip (it puts training/ on the path)
import levels as training
import noisereduce
import numpy as np
import presence as events
import soundfile
from scipy.signal import ShortTimeFFT, get_window

import bgsnmf
from bgsnmf.tasks.extract import levels, presence
from bgsnmf.tasks.scores import sdr, si_sdr

MARKED, ALONE = 0.4, 2  # seconds
EVENTS = "dog", "baby", "rooster", "clock", "chainsaw", "sneeze"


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
    found, rate, own = [], training.RATE, (levels.FILE, presence.FILE)
    for clean, noisy, fold in training.noise_files(data):
        levels.FILE, clip = training.file_of(fold), noisy[: int(MARKED * rate)]
        presence.FILE = events.file_of(fold)
        estimates = {
            "untouched": noisy,
            "marked": bgsnmf.extract(noisy, rate, marks={"noise": [(0, MARKED)]}).stems["rest"],
            "as a clip": bgsnmf.extract(noisy, rate, {"noise": clip}, background=True).stems["background"],
            "as a saved mark": bgsnmf.extract(
                noisy, rate, {"noise": bgsnmf.learn((noisy, rate), marks=[(0, MARKED)])}
            ).stems["rest"],
            "decision-directed": decision_directed(noisy, rate),
            "noisereduce": noisereduce.reduce_noise(noisy, rate),
            "noisereduce, stationary": noisereduce.reduce_noise(noisy, rate, True, clip),
        }
        found.append([si_sdr(clean, each) for each in estimates.values()])
    levels.FILE, presence.FILE = own
    row("SI-SDR", "mean", "least gain")
    for name, scores in zip(estimates, np.transpose(found), strict=True):
        row(name, scores.mean(), (scores - np.transpose(found)[0]).min())


def event_cases(data, fold):
    """A clip's first 2.5 s alone, and its next 2.5 s from the sixth of 14 s of speech, at the same level."""
    speakers, rng, rate = events.half(data / "voices", fold), np.random.default_rng(0), events.RATE
    files = [file for kind in EVENTS for file in events.half(data / "library" / kind, fold)]
    for number, file in enumerate(files):
        first, second = np.resize(events.read(file), (2, 5 * rate // 2))
        if second.std() > 0 and abs(20 * np.log10(first.std() / second.std() + 1e-9)) <= 5:
            talk = np.r_[0 * first, 0.05 * events.speech(speakers[number % len(speakers)], 14, rng)]
            sound = np.r_[first, np.zeros(6 * rate), second, np.zeros(11 * rate // 2)] * 0.05 / second.std()
            yield file, talk, sound


def comes_and_goes(data):
    """The SDR of the rest, capped at 40 dB: at all samples away from the sound, and under it."""
    found, rate, own = defaultdict(list), events.RATE, presence.FILE
    for fold in (0, 1):
        presence.FILE = events.file_of(fold)
        for file, talk, sound in event_cases(data, fold):
            times, audio = np.arange(len(talk)) / rate, talk + sound
            under = (times >= 8.5) & (times < 11)
            results = {
                "marked": bgsnmf.extract(audio, rate, marks={"sound": [(0, 2.5)]}),
                "and within": bgsnmf.extract(audio, rate, marks={"sound": [(0, 2.5)]}, within=[(8.4, 11.1)]),
                "as a saved mark": bgsnmf.extract(
                    audio, rate, {"sound": bgsnmf.learn((audio, rate), marks=[(0, 2.5)])}
                ),
            }
            for name, result in results.items():
                parts = (times >= 2.5) & ~under, under
                found[name].append([min(sdr(talk[x], result.stems["rest"][x]), 40) for x in parts])
            row(file.parent.name, file.name, *found["marked"][-1], results["marked"].activity["sound"])
    presence.FILE = own
    row(f"{len(found['marked'])} cases", "away", "under", "worst away", "worst under")
    for name, scores in found.items():
        row(name, *np.mean(scores, axis=0), *np.min(scores, axis=0))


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
    run_parts(__doc__, noise, comes_and_goes, each_alone)
