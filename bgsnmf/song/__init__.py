"""All that is known about songs: priors, point fit, mask and refinement."""
