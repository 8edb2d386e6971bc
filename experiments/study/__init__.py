"""Grids of recordings, decoders and settings."""
