"""Making a model's errors return through B, undoing that, and checking it."""
