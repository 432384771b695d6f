"""What follows from a fit, with a folder per topic."""
