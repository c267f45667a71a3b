"""From formulas and tables to checked NumPy arrays. Nothing here imports PyTensor."""
