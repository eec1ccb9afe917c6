"""What is believed: the hierarchy, the priors and the likelihoods. It knows no sampler."""
