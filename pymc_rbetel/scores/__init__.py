"""`robustify`: a PyMC likelihood's scores as moment conditions."""
