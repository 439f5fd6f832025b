"""From a distribution or from samples to the quantities that were asked for."""
