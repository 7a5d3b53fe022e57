"""Replicate Liu, Forbes and Anderson's studies, and measure where the method can be trusted."""
