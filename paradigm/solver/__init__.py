"""Flash sequences from a design: annealing drafts each trial, and CP-SAT completes it."""
