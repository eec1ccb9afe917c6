"""Tables in files: a reader for each format, which way round they lie, and mutation types."""
