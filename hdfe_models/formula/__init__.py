"""Formula text to a frozen specification. Knows no data."""
