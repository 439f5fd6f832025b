"""The probability of a single outcome, as a permanent."""
