"""Everything that touches Perceval: import, export and its back ends."""
