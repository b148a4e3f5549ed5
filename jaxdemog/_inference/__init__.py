"""Likelihoods, optimisers and covariances, for one population at a time and on arrays alone."""
