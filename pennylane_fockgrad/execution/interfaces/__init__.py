"""A circuit function as one primitive of each array framework."""
