"""The part of a call that is traced and compiled."""
