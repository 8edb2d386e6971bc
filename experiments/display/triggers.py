"""Codes on a serial or parallel port, sent at the flip beside the LSL markers."""

from collections.abc import Mapping
from typing import Any

from experiments import markers
from experiments.settings import TriggerSettings
from paradigm.errors import InputError

CODES = {markers.CUE: 50, markers.TRIAL: 100, markers.END: 101, markers.ABORT: 102, markers.PROBE: 103}
_LEAST_PULSE = 0.004  # seconds, so that an amplifier at 250 Hz samples it


class Triggers:
    """A flash's code is its group plus 1. The lines go back to 0 at a later flip."""

    def __init__(self, settings: TriggerSettings) -> None:
        self._serial: Any = None
        self._parallel: Any = None
        self._raised: float | None = None
        self.failure: str | None = None
        try:
            if settings.serial is not None:
                import serial

                self._serial = serial.Serial(settings.serial, settings.baudrate, write_timeout=0)
            if settings.parallel is not None:
                from psychopy import parallel

                self._parallel = parallel.ParallelPort(settings.parallel)
                self._parallel.setData(0)
        except Exception as error:  # each port driver has errors of its own
            raise InputError(f"The trigger port cannot be opened: {error}. Check [triggers].") from None

    @staticmethod
    def code_for(event: str, fields: Mapping[str, Any]) -> int:
        return fields["group"] + 1 if event == markers.FLASH else CODES[event]

    def send(self, code: int, time: float) -> None:
        self._raised = time
        self._write(code)

    def release(self, time: float) -> None:
        if self._raised is not None and time - self._raised >= _LEAST_PULSE:
            self._raised = None
            self._write(0)

    def _write(self, code: int) -> None:
        try:
            if self._serial is not None:
                self._serial.write(bytes((code,)))
            if self._parallel is not None:
                self._parallel.setData(code)
        except OSError as error:  # a pulled cable must not end the run, as the LSL markers go on
            self._serial, self._parallel, self.failure = None, None, str(error)
