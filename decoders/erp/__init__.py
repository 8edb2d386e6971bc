"""Decoders of event-related potentials."""
