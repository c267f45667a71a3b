"""A cohort under its formulas, as the arrays that the graph reads."""
