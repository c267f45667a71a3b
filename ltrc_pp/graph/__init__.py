"""Running PyTensor graphs. Nothing here knows any statistics."""
