"""Dynamic prediction, its accuracy, and residuals."""
