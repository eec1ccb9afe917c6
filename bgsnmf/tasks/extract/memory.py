"""Learnt dictionaries, kept in the cache under a hash of all that decides them."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from bgsnmf._version import __version__
from bgsnmf.spectral.features import Analysis
from bgsnmf.support.errors import InputError
from bgsnmf.support.storage import cache_folder, evict
from bgsnmf.tasks.extract.dictionary import FILE, Dictionary
from bgsnmf.tasks.extract.learning import learn_dictionary
from bgsnmf.tasks.extract.methods import RECIPES
from bgsnmf.tasks.extract.sources import Clip

CACHE_BYTES = 2**28  # those used longest ago go first


def remembered(
    clips: list[Clip],
    method: str,
    analysis: Analysis,
    rate: int,
    atoms: int | None,
    seed: int,
    notice: Callable[[str], None],
) -> Dictionary:
    """As `learn_dictionary`. Names are not content, so the credits are always those of these clips."""
    recipe = RECIPES[method]
    contents = [(clip.digest, clip.rate, clip.recording.channels) for clip in clips]
    key = (
        __version__,
        contents,
        recipe.kind,
        recipe.learn_iterations,
        recipe.atoms if atoms is None else atoms,
        analysis,
        rate,
        seed,
    )
    name = hashlib.sha256(repr(key).encode()).hexdigest()
    notices = list[str]()
    with suppress(OSError, InputError):
        os.utime(path := cache_folder("dictionaries") / name)
        return replace(Dictionary.load(path), credits=[clip.credit for clip in clips], method=method)
    learnt = learn_dictionary(clips, method, analysis, rate, atoms, seed, notices.append)
    for text in notices:
        notice(text)
    with suppress(OSError):
        if not notices:  # they would be lost the next time
            folder = cache_folder("dictionaries")
            FILE.save(folder / name, learnt._header(), learnt._arrays(), lasting=False)
            evict(folder, CACHE_BYTES)
    return learnt
