"""Answers from the draws of a `Regression`: contrasts, joint tests, average effects and curves."""
