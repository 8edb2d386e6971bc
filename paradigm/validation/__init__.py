"""Checks of any flash table against a design. Nothing here touches the solver."""
