"""A fit applied to rows."""
