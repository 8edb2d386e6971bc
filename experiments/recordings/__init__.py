"""Recordings on disk, in one shape whatever their format."""
