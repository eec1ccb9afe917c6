"""The recordings that are accepted."""

MAX_CHANNELS = 64
MIN_RATE = 1_000  # Hz
MAX_RATE = 768_000  # Hz
MAX_HOURS = 24
