"""The three jobs on arrays, for scripts and notebooks."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from bgsnmf.audio.recording import Recording, from_array, recording_of
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.support import checks
from bgsnmf.support.compiling import entry
from bgsnmf.support.errors import InputError, warn
from bgsnmf.tasks.blind.job import Blind
from bgsnmf.tasks.extract.dictionary import Dictionary
from bgsnmf.tasks.extract.job import Extract, learn_source
from bgsnmf.tasks.extract.methods import DEFAULT
from bgsnmf.tasks.extract.sources import Finder
from bgsnmf.tasks.separate.examples import example_of
from bgsnmf.tasks.separate.job import Separate
from bgsnmf.tasks.stream import Job, gather
from bgsnmf.views.separation import Separation

File = str | os.PathLike[str]


@entry
def _run(job: Job, recording: Recording, shape: tuple[int, ...]) -> Separation:
    separator = job.open(recording, math.inf)
    stems = dict(zip(job.names, gather(recording, separator).reshape(-1, *shape), strict=True))
    return Separation(stems=stems, rate=recording.rate, settings=job.describe(), **vars(separator.findings()))


def separate(
    audio: ArrayLike,
    rate: int,
    *,
    method: str = "bgs",
    preset: str = "default",
    chains: int | None = None,
    draws: int | str | None = None,
    warmup: int | None = None,
    keep_factors: int = 0,
    rhythm_example: Any = None,
    harmonic_example: Any = None,
    bass: bool = False,
    sample: str | None = None,
    seed: int = 0,
) -> Separation:
    """Separate the drums ("rhythmic") from the rest ("harmonic").

    Args:
        audio: (frames,) or (frames, channels).
        rate: The sample rate in Hz.
        method: "bgs"; the paper's "bgs-lsm" or "bgs-lp"; or its baselines "nmf", "bnmf", "nmpcf", "gnmf".
        preset: "fast" (no posterior), "default" or "best". It sets the next three unless they are given.
        chains: Independent chains.
        draws: Sweeps kept in each chain, or "auto" to sample each block until it converges, up to a cap.
        warmup: Sweeps discarded before those.
        keep_factors: Store the factors of every n-th draw in the group `factors`; 0 stores none.
        rhythm_example: The drums alone: a file, (audio, rate), audio at `rate`, or (start, stop) in
            seconds of `audio`.
        harmonic_example: Likewise the rest alone. The paper's methods start from both.
        bass: Take the bass out of "harmonic", into a third stem "bass".
        sample: "weights" holds all bases at the point fit, "common" also samples the drums' bases, and
            "all" holds nothing. By default "weights", and "common" under the preset "best".
        seed: The same seed gives the same stems.

    >>> drums = separate(audio, 44100).stems["rhythmic"]
    """
    recording = from_array(audio, rate)
    drums, rest = (example_of(each, rate) for each in (rhythm_example, harmonic_example))
    return _run(
        Separate(method, preset, chains, draws, warmup, keep_factors, seed, drums, bass, sample, rest),
        recording,
        np.shape(audio),
    )


def extract(
    audio: ArrayLike,
    rate: int,
    sources: Mapping[str, Any] | Sequence[str],
    *,
    background: bool = False,
    library: File | None = None,
    search: str | None = None,
    examples: int | None = None,
    method: str | None = None,
    preset: str = "default",
    sparsity: float | None = None,
    gamma: float | None = None,
    exponent: float | None = None,
    atoms: int | None = None,
    seed: int = 0,
) -> Separation:
    """Extract named sounds, given examples or keywords.

    Args:
        audio: (frames,) or (frames, channels).
        rate: The sample rate in Hz.
        sources: Keywords; or for each name a file, a folder, audio at `rate`, (audio, rate), a list
            of those, a `Dictionary` or its file, or None to use the name as a keyword.
        background: Add a stem "background" for all that has no examples.
        library: A folder whose folder and file names are matched against keywords.
        search: "openverse" or "freesound". Nothing touches the network without it.
        examples: The most clips for one keyword: all of the library's, and 12 downloads, by default.
        method: See docs/methods.md. By default that of the dictionaries given, or "kl".
        preset: "fast", "default" or "best".
        sparsity: The penalty's strength, in place of the method's own choice.
        gamma: γ of the relative penalty.
        exponent: The power of each update, 1 or 0.5. By default 1 for "kl", and 0.5 for the papers' methods.
        atoms: Atoms to learn per example, or per source where the examples are joined.
        seed: The same seed gives the same stems.

    >>> extract(audio, 16000, {"dog": "barks/"}, background=True).usage["dog"]
    """
    recording = from_array(audio, rate)
    wanted = (
        sources.items()
        if isinstance(sources, Mapping)
        else [(name, None) for name in ([sources] if isinstance(sources, str) else sources)]
    )
    finder = Finder(library, search, examples, recording.rate)
    job = Extract.of(list(wanted), finder, background, method, preset, sparsity, gamma, atoms, seed, exponent)
    result = _run(job, recording, np.shape(audio))
    warn(result.notices)
    return result


def learn(
    examples: Any, *, method: str = DEFAULT, atoms: int | None = None, mixture: Any = None, seed: int = 0
) -> Dictionary:
    """Learn one source's dictionary, to save or to pass to `extract`.

    Args:
        examples: A file, a folder, (audio, rate), or a list of those.
        method: The method of `extract` that will use it.
        atoms: Atoms per example, or in all where the examples are joined or clustered.
        mixture: A file or (audio, rate), against which the "ranked" methods pick their examples.
        seed: The same seed gives the same atoms.

    >>> learn("barks/").save("dog.npz")
    """
    finder = Finder()
    clips = finder.clips(examples, "example")
    dictionary = learn_source(
        clips, method, atoms, seed, finder.notices, None if mixture is None else recording_of(mixture, None)
    )
    warn(finder.notices)
    return dictionary


def blind(
    audio: ArrayLike,
    rate: int,
    sources: int = 2,
    *,
    method: str = "solo",
    preset: str = "default",
    atoms: int = 10,
    sparsity: float | None = None,
    offset: float | None = None,
    exponent: float = 1.0,
    starts: int | None = None,
    start: str = "warm",
    seed: int = 0,
) -> Separation:
    """Separate sources without examples. Each must sometimes play alone.

    Args:
        audio: (frames,) or (frames, channels).
        rate: The sample rate in Hz.
        sources: How many there are.
        method: "solo" starts from the stretches where each plays alone; "gis" is the paper's, with
            (a, λ) chosen by the Kolmogorov-Smirnov statistic.
        preset: "fast", "default" or "best": 1, 4 or 8 starts.
        atoms: Atoms of each source.
        sparsity: λ, in place of the method's own choice.
        offset: a, for a power spectrogram of mean one.
        exponent: The power of each update, 1 or 0.5. Only 0.5 is proved to descend.
        starts: How many starts to run, in place of the preset's.
        start: Of "gis": "warm" regroups the atoms of a plain fit; "random" is the paper's.
        seed: The same seed gives the same stems.

    >>> blind(audio, 44100, 2).activity["source1"]
    """
    job = Blind(sources, method, preset, atoms, sparsity, offset, exponent, starts, seed, start)
    return _run(job, from_array(audio, rate), np.shape(audio))


@entry
def audio_problem(audio: ArrayLike, rate: int, *, method: str = "bgs", seed: int = 0) -> Problem:
    """The problem that `separate` samples for a short clip, to give to `model` under any sampler.

    The clip must fit one block: 11.8 s for "bgs", and 21 s for "bgs-lsm" and "bgs-lp".
    """
    recording = from_array(audio, rate)
    fitter = Separate(checks.choice("method", method, ("bgs", "bgs-lsm", "bgs-lp")), seed=seed).method_for(
        recording
    )
    if recording.frames > fitter.block_samples:
        raise InputError(
            f"the clip is {recording.seconds:.1f} s, but one block is {fitter.block_samples / rate:.1f} s"
        )
    fitter.segments = -(-fitter.stft.frames(recording.frames) // fitter.segment_frames)
    return fitter.sampled_problem(jax.random.key(seed), fitter.spectrogram(recording.read()))
