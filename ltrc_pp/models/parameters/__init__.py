"""The parameters: one table of blocks, each of which states its names, transform, start, scale, prior and penalty."""
