"""Finding the columns of `visits` that are the running time in another form, such as months or age at the visit.

A column keeps its last value between visits and after them, whereas an expression in the running time goes on. So
such a column would stop the clock wherever it is read between visits.
"""
