"""The model as PyTensor graphs, and the PyMC model made from them. Nothing here imports pandas."""
