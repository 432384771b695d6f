"""From the user's covariance keywords to the covariance of a fit."""
