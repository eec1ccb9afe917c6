"""Cases for `extract` whose examples include one that matches: another stretch of the same recording."""

from typing import NamedTuple

import numpy as np
import soundfile

import bgsnmf
from bgsnmf.tasks.bss_eval import bss_eval

RATE = 16_000
LEAST_SHARE = 0.05  # of a sound's energy in each half; one short sound has no other stretch


class Case(NamedTuple):
    """The second half of each source. Of its eight examples the first is its own first half, four are other
    recordings of its keyword, and three are of keywords that are not in the mixture."""

    truth: dict
    examples: dict


def sounds(data):
    """The true sources of each pair, in the order of its name."""
    return [
        {name: soundfile.read(case / f"{name}.flac", dtype="float32")[0] for name in case.name.split("+")}
        for case in sorted((data / "sounds").iterdir())
    ]


def cases(data):
    library, rng, found = data / "library", np.random.default_rng(0), []
    for truth in sounds(data):
        halves = {name: np.split(x, [len(x) // 2]) for name, x in truth.items()}
        shares = [half @ half / (x @ x) for name, x in truth.items() for half in halves[name]]
        if min(shares) < LEAST_SHARE:
            continue
        others = sorted(file for file in library.glob("*/*") if file.parent.name not in truth)
        examples = {
            name: [(first, RATE), *sorted((library / name).iterdir())[:4], *rng.choice(others, 3, False)]
            for name, (first, _) in halves.items()
        }
        found.append(Case({name: second for name, (_, second) in halves.items()}, examples))
    return found


def gains(truth, stems):
    """NSDR and NSIR: BSS-eval's SDR and SIR, less those of the mixture."""
    references = np.stack(list(truth.values()))[..., None]
    ours, floor = (
        bss_eval(references, np.stack(list(each))[..., None])[:2].mean(axis=1)
        for each in (stems, [sum(truth.values())] * len(truth))
    )
    return ours - floor


def scored(truth, sources, background, **options):
    """The NSDR, and for how many per cent of the sources the first example leads `usage`."""
    sources = {name: sources[name] for name in list(truth)[: 2 - background]}
    result = bgsnmf.extract(sum(truth.values()), RATE, sources, background=background, **options)
    leads = [np.argmax(list(shares.values())) == 0 for shares in result.usage.values()]
    return gains(truth, result.stems.values())[0], 100 * np.mean(leads)
