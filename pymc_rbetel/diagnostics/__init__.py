"""The checks of a finished fit, and what each tells the user."""
