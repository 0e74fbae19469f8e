"""One page that compares the runs of a folder."""
