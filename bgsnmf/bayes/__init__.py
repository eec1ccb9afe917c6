"""BGS-NMF: its model, kernels, driver and diagnostics. It knows arrays, and no files or labels."""
