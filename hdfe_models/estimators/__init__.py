"""One file per estimator: arrays in, a frozen record out."""
