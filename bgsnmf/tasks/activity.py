"""When a source sounds: stretches in seconds, and the label track that holds them."""

import numpy as np

Stretches = list[tuple[float, float]]
ACTIVE_SHARE, ACTIVE_LEVEL = 0.05, 1e-3  # of the frame's power, and of the recording's mean
SHORTEST_SECONDS = 0.25  # of a turn, and of a rest


def stretches_of(active: np.ndarray, times: np.ndarray, end: float) -> Stretches:
    """Each run of active frames."""
    edges = np.append(times, end)[np.flatnonzero(np.diff(active, prepend=False, append=False))]
    return [(start, stop) for start, stop in np.minimum(edges, end).reshape(-1, 2).round(3).tolist()]


def merged(stretches: Stretches, gap: float = 1e-9) -> Stretches:
    """Join those that overlap, or have less than the gap between them."""
    joined: Stretches = []
    for start, stop in sorted(stretches):
        if joined and start - joined[-1][1] < gap:
            start, stop = joined[-1][0], max(stop, joined.pop()[1])
        joined.append((start, stop))
    return joined


def turns(active: np.ndarray, times: np.ndarray, end: float) -> Stretches:
    """The runs of active frames, without very short turns and rests."""
    found = merged(stretches_of(active, times, end), SHORTEST_SECONDS)
    return [(start, stop) for start, stop in found if stop - start >= min(SHORTEST_SECONDS, end / 2)]


def loud_turns(levels: np.ndarray, times: np.ndarray, end: float) -> list[Stretches]:
    """Of each source, from the powers (source, frame) of all."""
    total = levels.sum(axis=0)
    active = (levels > ACTIVE_SHARE * total) & (levels > ACTIVE_LEVEL * total.mean())
    return [turns(each, times, end) for each in active]


def label_track(activity: dict[str, Stretches]) -> bytes:
    """In the text format that Audacity imports."""
    labels = sorted((*stretch, name) for name, stretches in activity.items() for stretch in stretches)
    text = "".join(f"{start:.6f}\t{stop:.6f}\t{name}\n" for start, stop, name in labels)
    return text.encode(errors="replace")
