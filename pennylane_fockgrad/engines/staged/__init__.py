"""A sparse state carried from herald to herald."""
