"""A live run: its processes, checks and operator."""
