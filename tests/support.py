"""Helpers that many tests share."""

import json
import subprocess
import sys

COMMAND = [sys.executable, "-m", "experiments"]


def flashplan(*arguments, status=0, timeout=200, **options):
    """Run the real command line in a process of its own, and check its exit status."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        stdin=subprocess.DEVNULL,
        **options,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def flashplan_json(*arguments, **options):
    return json.loads(flashplan(*arguments, "--json", **options).stdout)
