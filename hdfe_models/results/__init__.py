"""The results classes and their file format."""
