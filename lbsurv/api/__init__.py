"""The public functions, in files named for what they export."""
