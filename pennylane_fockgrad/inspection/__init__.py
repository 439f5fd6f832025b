"""Questions about a QNode that run no circuit: its mode matrix, and its outcomes' labels."""
