"""One self-contained HTML page about a sequence file, a run or a recording."""
