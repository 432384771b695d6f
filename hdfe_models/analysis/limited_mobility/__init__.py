"""The estimation noise in effects: the bias that it gives a decomposition, and the errors that it leaves."""
