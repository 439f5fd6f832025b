"""A tape as a differentiable function of its traced parameters."""
