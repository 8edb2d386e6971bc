"""The tones of an auditory protocol, through PsychoPy's sound."""

from collections.abc import Callable, Sequence
from typing import Any

from paradigm.errors import InputError


def load_tones(pitches: Sequence[int], seconds: float) -> list[Callable[[], None]]:
    """For each pitch, a function that starts its tone."""
    try:
        from psychopy.hardware.speaker import SpeakerDevice
        from psychopy.sound.backend_sounddevice import SoundDeviceSound

        SpeakerDevice.backend = "sounddevice"  # the default, Psychtoolbox, refuses many plain devices
        sounds = [
            SoundDeviceSound(pitch, secs=seconds, stereo=True, hamming=True, autoLog=False)
            for pitch in pitches
        ]
    except Exception as error:  # PortAudio and PsychoPy raise many kinds when there is no device
        raise InputError(f"No sound can be played: {error}. Check the system's output device.") from None

    def starter(sound: Any) -> Callable[[], None]:
        return lambda: sound.play(log=False)

    return [starter(sound) for sound in sounds]
