"""Steps of a fixed length, for many runs at once: the chain binomial, and tau-leaping of second order."""
