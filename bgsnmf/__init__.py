"""Bayesian group-sparse NMF and audio source separation.

>>> result = bgsnmf.separate(audio, rate)
>>> result.stems["rhythmic"]

Names load on first use, because JAX, NumPyro and ArviZ take seconds to import.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bgsnmf._version import __version__ as __version__
from bgsnmf.support import forks as _forks  # noqa: F401  (it must be watching before any fork)

if TYPE_CHECKING:
    from bgsnmf.api import audio_problem as audio_problem
    from bgsnmf.api import blind as blind
    from bgsnmf.api import extract as extract
    from bgsnmf.api import kit as kit
    from bgsnmf.api import learn as learn
    from bgsnmf.api import separate as separate
    from bgsnmf.audio.recording import read as read
    from bgsnmf.bayes.model.priors import Priors as Priors
    from bgsnmf.bayes.model.problem import Problem as Problem
    from bgsnmf.numpyro_api.draws import to_arviz as to_arviz
    from bgsnmf.numpyro_api.kernel import BGSGibbs as BGSGibbs
    from bgsnmf.numpyro_api.model import model as model
    from bgsnmf.solvers.factorisation import nmf as nmf
    from bgsnmf.solvers.penalties import L1 as L1
    from bgsnmf.solvers.penalties import FrameSparsity as FrameSparsity
    from bgsnmf.solvers.penalties import GroupSparsity as GroupSparsity
    from bgsnmf.solvers.sparse_coding import sparse_code as sparse_code
    from bgsnmf.spectral.public import istft as istft
    from bgsnmf.spectral.public import stft as stft
    from bgsnmf.spectral.public import wiener as wiener
    from bgsnmf.support.errors import InputError as InputError
    from bgsnmf.support.errors import InputWarning as InputWarning
    from bgsnmf.tables.estimator import BayesianNMF as BayesianNMF
    from bgsnmf.tables.inputs.files.reading import read_table as read_table
    from bgsnmf.tables.matrix import Fit as Fit
    from bgsnmf.tables.matrix import fit as fit
    from bgsnmf.tasks.demo import demo_stems as demo_stems
    from bgsnmf.tasks.extract.dictionary import Dictionary as Dictionary
    from bgsnmf.tasks.scores import score as score
    from bgsnmf.views.separation import Separation as Separation

_HOMES = {
    "api": ("separate", "extract", "blind", "kit", "learn", "audio_problem"),
    "audio.recording": ("read",),
    "tables.matrix": ("fit", "Fit"),
    "numpyro_api.model": ("model",),
    "numpyro_api.draws": ("to_arviz",),
    "numpyro_api.kernel": ("BGSGibbs",),
    "bayes.model.problem": ("Problem",),
    "bayes.model.priors": ("Priors",),
    "support.errors": ("InputError", "InputWarning"),
    "solvers.factorisation": ("nmf",),
    "solvers.penalties": ("L1", "GroupSparsity", "FrameSparsity"),
    "solvers.sparse_coding": ("sparse_code",),
    "spectral.public": ("stft", "istft", "wiener"),
    "tables.estimator": ("BayesianNMF",),
    "tables.inputs.files.reading": ("read_table",),
    "tasks.demo": ("demo_stems",),
    "tasks.extract.dictionary": ("Dictionary",),
    "tasks.scores": ("score",),
    "views.separation": ("Separation",),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"bgsnmf.{home}"), name)
    raise AttributeError(f"module 'bgsnmf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
