"""The refusal of a model that no extracted network reproduces."""

from __future__ import annotations

from desim.core.io.report import Report


class ExtractionError(ValueError):
    """A model cannot be extracted. The message names the station and the cause.

    Attributes:
        cause: The message without its advice.
        report: The comparison with the original, if it came to one.
    """

    def __init__(self, cause: str, report: Report | None = None) -> None:
        super().__init__(cause)
        self.cause, self.report = cause, report

    def __str__(self) -> str:
        return (
            f"the model cannot be extracted: {self.cause}. Simulate it as it is, or "
            "speed it up with surrogate.learn, which takes any code"
        )
