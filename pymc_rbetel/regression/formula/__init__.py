"""From the text of a formula to matrices.

formulaic expands the terms and codes the categories. The factors are evaluated here, a step at
a time, since a lag must see every row of its unit and a mean only the rows that are used.
"""
