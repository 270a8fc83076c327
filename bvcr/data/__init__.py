"""From a user's table to sorted column buffers: read, clean, survey, lay out the design, encode."""
