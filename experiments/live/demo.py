"""Short simulated runs that show the whole path at work."""

from pathlib import Path

from experiments.imagery.plan import plan_cursor_trials
from experiments.protocol import ImageryProtocol, Protocol, as_protocol, with_options
from experiments.simulation.offline import simulate_recording
from experiments.training import prior_from_sessions

PAST_SESSIONS = 5


def speller_demo() -> Protocol:
    quick = {"soa": 0.15, "duration": 0.083, "cue": 1.0, "feedback": 1.0}
    return as_protocol(
        "speller", {"task.text": "MIND", "task.seed": 1, "timing": quick, "simulation.profile": 10}
    )


def imagery_demo(prior: Path) -> Protocol:
    """Trains zero-csp on the simulated person's past sessions, and writes that to `prior`."""
    today = as_protocol(
        "imagery",
        {
            "runs": [{"trials": 6}],
            "decoder.adaptation": 2,
            "task.seed": 1,
            "simulation": {"rate": 200, "noise": 0.5},
        },
    )
    assert isinstance(today, ImageryProtocol)
    sessions = []
    for day in range(1, PAST_SESSIONS + 1):
        past = with_options(
            today,
            {"runs": [{"decoders": [], "trials": 50}], "simulation.session": day, "simulation.rate": 100},
        )
        sessions.append(simulate_recording(past, plan_cursor_trials(past, day)))
    prior_from_sessions(sessions, today).save(prior)
    return with_options(today, {"decoder.prior": prior})
