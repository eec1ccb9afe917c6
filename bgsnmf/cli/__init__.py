"""The command line: arguments, batches, progress and exit status."""
