"""Arrays in, arrays out. Nothing here knows about tables, labels or results."""
