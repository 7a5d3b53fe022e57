"""The dual, its passes over the data, and its derivatives."""
