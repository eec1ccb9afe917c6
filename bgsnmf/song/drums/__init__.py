"""The drums against the rest: priors, point fit, posterior, mask, refinement and error bars."""
