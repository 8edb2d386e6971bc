"""Motor imagery's side of the engine."""
