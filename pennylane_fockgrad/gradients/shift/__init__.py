"""The generalized parameter-shift rule, on tapes and on parameter vectors."""
