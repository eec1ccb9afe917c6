"""`extract`: its quality with every method, and its speed against scikit-learn."""

import itertools
import os
import shutil
import tempfile
import warnings
from functools import cache, partial

import numpy as np
import soundfile
from cases import load, mean_si_sdr, mixture, row, run_parts, seconds
from matching_cases import RATE, cases, gains, scored, sounds
from sklearn.decomposition import non_negative_factorization

import bgsnmf
from bgsnmf.spectral.wiener import wiener_masks
from bgsnmf.tasks.extract.methods import DEFAULT, RECIPES

warnings.filterwarnings("ignore", module="sklearn")


def default(data):
    for label, count in (("both keywords", 2), ("first keyword and background", 1)):
        results = [
            (
                t,
                bgsnmf.extract(
                    mixture(t), RATE, list(t)[:count], library=data / "library", background=count == 1
                ),
            )
            for t in sounds(data)
        ]
        row(
            f"SI-SDR, {label}",
            np.mean([mean_si_sdr(t, dict(zip(t, r.stems.values(), strict=True))) for t, r in results]),
        )


def matching(data):
    """The cases of training/matching_cases.py. training/strengths.py has the papers' penalties on them."""
    found = cases(data)
    row(f"{len(found)} cases", "background", "NSDR", "worst", "the match leads, %")
    for label, kept in (("all examples", slice(None)), ("no match", slice(1, None)), ("the match", slice(1))):
        for method, background in itertools.product((DEFAULT, "universal"), (False, True)):
            nsdr, leads = np.transpose(
                [
                    scored(truth, {name: x[kept] for name, x in examples.items()}, background, method=method)
                    for truth, examples in found
                ]
            )
            row(
                f"{method}, {label}",
                background,
                nsdr.mean(),
                nsdr.min(),
                leads.mean() if not kept.start else "",
            )


def best_block(data):
    """How often the match gives the least IS divergence, beside the other source's own match."""
    recipe, found = RECIPES["universal"], []
    for truth, examples in cases(data):
        V = recipe.analysis.columns(recipe.analysis.spectrogram(mixture(truth)[:, None], RATE))
        blocks = [np.hsplit(bgsnmf.learn(x, method="universal").atoms, len(x)) for x in examples.values()]
        for own, other in (blocks, blocks[::-1]):
            fits = (bgsnmf.nmf(V, np.hstack([each, other[0]]), divergence="is") for each in own)
            found.append(np.argmin([fit.objective[-1] for fit in fits]) == 0)
    row("%", 100 * np.mean(found))


def tables(data):
    @cache
    def learnt(keyword, method):
        return bgsnmf.learn(data / "library" / keyword, method=method)

    def source(keyword, method):
        first = next(name for name, recipe in RECIPES.items() if recipe.kind == RECIPES[method].kind)
        return data / "library" / keyword if RECIPES[method].ranking else learnt(keyword, first)

    truths = sounds(data)
    row("method", "SI-SDR", "NSDR", "NSIR", "with background: SI-SDR", "NSDR", "NSIR")
    for method, recipe in RECIPES.items():
        cells = []
        for count in (2, 1) if recipe.groups and not recipe.absolute else (2,) * (method != "asna"):
            scores = []
            for truth in truths:
                sources = {name: source(name, method) for name in list(truth)[:count]}
                stems = bgsnmf.extract(
                    mixture(truth), RATE, sources, method=method, background=count == 1
                ).stems.values()
                scores.append(
                    [mean_si_sdr(truth, dict(zip(truth, stems, strict=True))), *gains(truth, stems)]
                )
            cells += list(np.mean(scores, axis=0))
        if cells:
            row(method, *cells)


def sklearn_nmf(V, count, loss, iterations, atoms=None, weights=None):
    """Returns (atoms, weights). Given atoms without weights stay fixed."""
    options = {"solver": "mu", "beta_loss": loss, "max_iter": iterations, "tol": 0, "random_state": 0}
    given = (
        {"init": "random"}
        if atoms is None
        else {"init": "custom", "H": atoms.T.copy(), "update_H": weights is not None}
    )
    H, W, _ = non_negative_factorization(
        V.T,
        W=None if weights is None else weights.T.copy(),
        n_components=count or atoms.shape[1],
        **given,
        **options,
    )
    return W.T, H.T


def updates(data):
    audio = mixture(load(data / "songs")["mdb_punk"])
    V = np.ascontiguousarray(
        np.asarray(bgsnmf.audio_problem(audio, 44_100, method="bgs-lsm").data).reshape(-1, 513)[:1800].T ** 2
    )
    W, H = (np.random.default_rng(0).random(shape, np.float32) for shape in ((len(V), 25), (25, 1800)))

    def products():
        for _ in range(2 * 200):
            W @ H, W.T @ V, V @ H.T

    ours = seconds(lambda: bgsnmf.nmf(V, 25, divergence="is", iterations=200, tolerance=0))
    row(f"200 IS updates on {V.shape}", "seconds", "against ours")
    row("ours, float32", ours, 1.0)
    for label, call in (
        ("scikit-learn, float32", lambda: sklearn_nmf(V, 25, "itakura-saito", 200)),
        ("scikit-learn, float64", lambda: sklearn_nmf(V.astype(float), 25, "itakura-saito", 200)),
        ("their six matrix products alone, in NumPy", products),
    ):
        theirs = seconds(call)
        row(label, theirs, theirs / ours)


def sklearn_extract(audio, folders, method):
    """The same analysis, atoms and iterations, with one fit and no penalty."""
    recipe = RECIPES[method]
    loss, analysis = {"kl": "kullback-leibler", "is": "itakura-saito"}[recipe.divergence], recipe.analysis

    def columns(view):
        values = analysis.columns(view)
        return values / values.mean() + np.float32(1e-9)

    def learn(file):
        view = analysis.spectrogram(soundfile.read(file, dtype="float32", always_2d=True)[0], RATE)
        return sklearn_nmf(columns(view), recipe.atoms, loss, recipe.learn_iterations)[0]

    blocks = [np.hstack([learn(file) for file in sorted(folder.iterdir())]) for folder in folders]
    view, first = analysis.spectrogram(audio[:, None], RATE), blocks[0].shape[1]
    W, H = sklearn_nmf(columns(view), None, loss, recipe.fit_iterations, np.hstack(blocks))
    if recipe.adapt_iterations:
        W, H = sklearn_nmf(columns(view), None, loss, recipe.adapt_iterations, W, H)
    return view.stems(
        wiener_masks(np.stack([analysis.frames(W[:, k] @ H[k]) for k in (slice(first), slice(first, None))]))
    )


def one_case(data):
    truth = sounds(data)[0]
    audio, library = mixture(truth), data / "library"
    row(
        "",
        "ours, learning included",
        "with the dictionaries cached",
        "scikit-learn, learning included",
        "ratios",
    )
    with tempfile.TemporaryDirectory() as folder:
        os.environ["BGSNMF_CACHE"] = folder
        for method in (DEFAULT, "universal"):
            call = partial(bgsnmf.extract, audio, RATE, list(truth), library=library, method=method)
            cold = seconds(lambda call=call: (shutil.rmtree(f"{folder}/dictionaries", True), call()), 5)
            warm = seconds(call, 5)
            theirs = seconds(partial(sklearn_extract, audio, [library / name for name in truth], method), 3)
            row(method, cold, warm, theirs, theirs / cold, theirs / warm)


if __name__ == "__main__":
    run_parts(__doc__, default, tables, matching, best_block, updates, one_case)
