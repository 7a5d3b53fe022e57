"""When ties in a response spoil a quantile, and what to do about it."""

# In standard errors. The posterior lies half a jump off, which from here on is more than one.
LARGE_JUMP = 2.0
TIES_REMEDY = (
    "The posterior then lies between two of the values, and not at the quantile. Add uniform "
    "noise of one step to the response, such as from -0.5 to 0.5 for counts, and round the fitted "
    "quantile; or fit the mean."
)
