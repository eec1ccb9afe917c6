"""The jobs: a waveform goes in, a Separation comes out."""
