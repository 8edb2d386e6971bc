"""Lab Streaming Layer: configuration, inlets, outlets and the file player."""
