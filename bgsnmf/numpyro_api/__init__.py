"""The model as a NumPyro program, and our kernels as a NumPyro sampler."""
