"""A Gibbs sampler for the outcomes that censoring hides."""
