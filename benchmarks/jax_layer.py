"""The public layer and the solvers under JAX's transformations, each beside its peer. DATA holds songs/."""

import statistics
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from cases import RATE, load, mixture, once, row, run_parts
from sklearn.decomposition import NMF

import bgsnmf


def compare(label, ours, theirs):
    """The median of three rounds, after one that compiles."""
    rounds = [
        [once(lambda call=call: jax.block_until_ready(call())) for call in (ours, theirs)] for _ in range(4)
    ]
    first, second = map(statistics.median, zip(*rounds[1:], strict=True))
    row(label, "seconds, the peer's, ratio", f"{first:.3f}", f"{second:.3f}", first / second)


def transform(data):
    import librosa

    sound = np.concatenate([mixture(each) for each in load(data / "songs").values()])
    audio = np.resize(sound, 180 * RATE)[:, None] * np.float32([1, 0.7])
    channels = np.ascontiguousarray(audio.T)
    for window in (1024, 4096):
        ours, theirs = bgsnmf.stft(audio, window), librosa.stft(channels, n_fft=window)
        row("largest difference", np.abs(ours[..., : theirs.shape[2]] - theirs).max())
        compare(
            f"stft {window}",
            lambda n=window: bgsnmf.stft(audio, n),
            lambda n=window: librosa.stft(channels, n_fft=n),
        )
        compare(
            f"istft {window}", lambda n=window, Z=ours: bgsnmf.istft(Z, n), lambda Z=theirs: librosa.istft(Z)
        )


def batch(data):
    """64 tables of 40 × 60, with 5 atoms and 200 updates. scikit-learn has float32 too."""
    tables = np.random.default_rng(0).gamma(1, size=(64, 40, 60)).astype(np.float32)
    warnings.filterwarnings("ignore", module="sklearn")
    for divergence, loss in (("kl", "kullback-leibler"), ("is", "itakura-saito"), ("euclidean", "frobenius")):
        ours = jax.jit(jax.vmap(lambda X, name=divergence: bgsnmf.nmf(X, 5, divergence=name, tolerance=0)))
        theirs = NMF(5, init="random", solver="mu", beta_loss=loss, max_iter=200, tol=0)
        compare(divergence, lambda f=ours: f(tables), lambda peer=theirs: [peer.fit(X) for X in tables])


def gradient(data):
    """Of the atoms, through the separation of 5 s at 16 kHz."""
    rng = np.random.default_rng(0)
    audio = jnp.asarray(mixture(next(iter(load(data / "songs").values())))[: 5 * 16_000])
    atoms, penalty = (
        jnp.asarray(rng.uniform(0.1, 1, (513, 64))),
        bgsnmf.GroupSparsity(np.arange(64) // 8, 1.0),
    )

    def loss(atoms, audio):
        Z = bgsnmf.stft(audio, 1024, 256)
        fit = bgsnmf.nmf(abs(Z) ** 2, atoms, divergence="is", penalty=penalty, iterations=100, tolerance=0)
        powers = jnp.stack([atoms[:, :32] @ fit.weights[:32], atoms[:, 32:] @ fit.weights[32:]])
        return (bgsnmf.istft(bgsnmf.wiener(Z, powers)[0], 1024, 256, len(audio)) ** 2).sum()

    value, slope = jax.jit(loss), jax.jit(jax.grad(loss))
    compare("the gradient against the value", lambda: slope(atoms, audio), lambda: value(atoms, audio))


if __name__ == "__main__":
    run_parts(__doc__, transform, batch, gradient)
