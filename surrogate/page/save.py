"""``save_page``: a surrogate's controls, answers and flow diagram in one HTML file."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from desim.core.errors import fraction
from desim.core.estimation.statistics import as_statistics
from desim.core.evaluator import Statistics
from desim.core.io.files import PathLike, check_writable
from desim.core.model import Model

if TYPE_CHECKING:
    from desim.optimize.space.space import Space


class SavesPage:
    """Gives ``save_page`` to the surrogates of whole models."""

    def save_page(
        self: Any,
        path: PathLike,
        space: Space | None = None,
        *,
        statistics: Statistics | None = None,
        model: Model | None = None,
        title: str = "What if?",
        level: float = 0.95,
    ) -> None:
        """Write one HTML file on which anyone can try designs, offline.

        Its numbers are this surrogate's, to within a tenth of their half-widths. If
        that cannot be met, this raises ``desim.Unsupported`` and writes nothing.

        Args:
            path: The file to write.
            space: The variables to give controls. By default they are the parameters
                that varied in training, over the ranges that it saw.
            statistics: What to show; by default those of the ``report``.
            model: The design that the page opens at, and whose flow it draws.
            title: The page's heading.
            level: The confidence of the intervals.
        """
        from desim.optimize.space.space import coded
        from surrogate.page.controls import trained_space
        from surrogate.page.document import what_if_page
        from surrogate.page.readings import Reader

        check_writable(path)
        if model is not None and not isinstance(model, Model):
            raise TypeError(f"model is {model!r:.80}; pass one desim.Model")
        shown = as_statistics(self._reported() if statistics is None else statistics)[0]
        designs = coded(trained_space(self) if space is None else space)
        reader = Reader(self, designs, shown, fraction("level", level))
        examples = [model] if model else [] if space else self._trained_on()
        what_if_page(reader, title, examples).save(path)
