"""The pilot for conditions by level, whose effects are partly pooled.

The parameters are a vector x, which all rows share, and the levels' effects. g is a function of x
and of U, which holds each row's own effects. Its last columns are the conditions by level, as many
for each factor as that has effects. Nothing here grows faster than the rows, or than the levels of
the largest factor times those of the others.
"""
