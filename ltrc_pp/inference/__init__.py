"""Running a fit, and its standard errors, resampling and tests."""
