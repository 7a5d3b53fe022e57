"""Every point estimate and sandwich. They set scales, starts and pseudo-rows, not results."""
