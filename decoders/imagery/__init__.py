"""Decoders of two-class motor imagery."""
