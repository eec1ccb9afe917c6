"""The STFT, frequency bands and Wiener masks: the layer that every method shares."""
