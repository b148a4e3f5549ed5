"""Tables in, results out: grouping, padding, chunks and devices."""
