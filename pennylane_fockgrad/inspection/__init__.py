"""Questions about a QNode that run no circuit."""
