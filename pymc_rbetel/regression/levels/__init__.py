"""Partial pooling: the terms of a formula that are written as ``(1 + x | g)``."""
