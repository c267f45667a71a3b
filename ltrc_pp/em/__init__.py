"""Maximizing the likelihood: arrays in, frozen results out."""
