"""The moves on s, their tuning, and forward draws."""
