"""The PsychoPy window, in a process of its own."""
