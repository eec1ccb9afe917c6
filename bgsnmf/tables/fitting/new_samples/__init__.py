"""The weights of any samples on a fit: one solver for the weights, and one sampler for their doubt."""
