"""Edge shifts: a whole gradient from probes at the edge of a circuit, however deep it is."""
