"""Sounds and pictures as text that a page can carry."""

import base64
import io
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.audio.formats import MP3_RATES
from bgsnmf.audio.resample import resample
from bgsnmf.audio.writing import CHUNK_FRAMES
from bgsnmf.support.parallel import stop_if_cancelled
from bgsnmf.views.plots import SIZE

TOP_RATE = 32_000  # Hz
# Its quick search takes an eighth of the time of its thorough one.
QUICK_LAME = {"compression_level": "7"}
DOTS_PER_INCH = 160
_drawing = threading.Lock()  # matplotlib shares its fonts between threads


def data_uri(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def playable(audio: np.ndarray, rate: int) -> tuple[np.ndarray, int]:
    """At most two channels, at a rate that MP3 has. More channels are folded onto left and right."""
    audio = audio.reshape(len(audio), -1).astype(np.float32, copy=False)
    if audio.shape[1] > 2:
        audio = np.stack([audio[:, side::2].mean(axis=1) for side in range(2)], axis=1)
    new_rate = min(each for each in MP3_RATES if each >= min(rate, TOP_RATE))
    return resample(audio, rate, new_rate), new_rate


def mp3(audio: np.ndarray, rate: int, kilobits: float = 128, gain: float = 1.0) -> bytes:
    """Encode at about `kilobits` a second, and less at rates under 32 kHz."""
    import av

    audio, rate = playable(audio, rate)
    file = io.BytesIO()
    layout = ("mono", "stereo")[audio.shape[1] - 1]
    bits = 1000 * kilobits * min(rate / TOP_RATE, 1)
    with av.open(file, "w", "mp3") as container:
        stream: Any = container.add_stream(
            "libmp3lame", rate, QUICK_LAME, layout=layout, bit_rate=round(bits)
        )
        for start in range(0, len(audio), CHUNK_FRAMES):
            stop_if_cancelled()
            planes = np.ascontiguousarray(np.clip(audio[start : start + CHUNK_FRAMES] * gain, -1, 1).T)
            frame = av.AudioFrame.from_ndarray(planes, "fltp", layout)
            frame.rate, frame.pts = rate, start
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return file.getvalue()


class Picture(NamedTuple):
    uri: str
    # Where the x axis has its 0, and how far one unit goes, as shares of the width.
    origin: float
    unit: float


def save(draw: Callable[..., Any], size: tuple[float, float], file: Any, **options: Any) -> Any:
    """Draw on new axes, away from pyplot, and return them. In SVG and PDF, text stays text."""
    import matplotlib
    from matplotlib.figure import Figure

    with (
        _drawing,
        warnings.catch_warnings(),
        matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text still shows the name
        figure = Figure(figsize=size, layout="constrained")
        draw(ax=(ax := figure.subplots()))
        figure.savefig(file, dpi=DOTS_PER_INCH, **options)
    return ax


def picture(draw: Callable[..., Any], size: tuple[float, float] = SIZE) -> Picture:
    ax = save(draw, size, file := io.BytesIO(), format="webp", pil_kwargs={"quality": 85})
    box, (first, last) = ax.get_position(), ax.get_xlim()
    unit = box.width / (last - first)
    return Picture(data_uri("image/webp", file.getvalue()), box.x0 - first * unit, unit)
