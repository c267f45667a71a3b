"""The search among the maxima of a model with latent classes."""
