"""Tables to a checked cohort."""
