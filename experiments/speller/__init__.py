"""The speller's side of the engine."""
