"""The EM algorithm of Su and Wang (2012), section 3."""
