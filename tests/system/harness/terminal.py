"""A pseudo-terminal, for programs that prompt or draw progress."""
import os
import select

from .waiting import wait_for


class Terminal:
    """Give `device` to a program as a standard stream."""

    def __init__(self) -> None:
        self._screen, self.device = os.openpty()
        self.shown = b""

    def _shows(self, text: bytes) -> bool:
        while select.select([self._screen], [], [], 0)[0]:
            self.shown += os.read(self._screen, 4096)
        return text in self.shown

    def expect(self, text: bytes) -> None:
        """Waits until it has shown `text`, in however many pieces that arrives."""
        __tracebackhide__ = True
        try:
            wait_for(f"the terminal shows {text!r}", lambda: self._shows(text))
        except AssertionError as fault:
            raise AssertionError(f"{fault}; it shows {self.shown!r}") from None

    def type(self, text: bytes) -> None:
        os.write(self._screen, text)

    def close(self) -> None:
        os.close(self.device)
        os.close(self._screen)
