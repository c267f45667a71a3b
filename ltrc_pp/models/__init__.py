"""The model as PyTensor graphs. Nothing here imports pandas."""
