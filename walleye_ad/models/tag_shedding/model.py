"""`wa.TagShedding`: its arguments, as a user gives them."""

from collections.abc import Sequence

from ...io.table import TableLike
from ...parameters.rules import RulesLike
from ..builtin import BuiltInModel, defining
from .definition import SheddingDefinition


class TagShedding(BuiltInModel[SheddingDefinition]):
    """Immediate and chronic tag loss, from fish that were given two tags and recaptured with at least one.

    A tag is still on after t years with chance initial_retention x exp(-shedding x t), independently of the other.

    Args:
        recaptures: `years_at_liberty`, and the numbers recaptured with `both` tags and with one: as `jaw_only` and
            `pit_only` for unlike tags, or as `one` for identical tags. Any further column is a dimension for rules.
        tags: The names of two unlike tags; by default from the columns.
        initial_retention: By `tag` and the further columns. By default estimated for each tag.
        shedding: The instantaneous annual rate, likewise.
        integrate: Quantities to integrate out by the Laplace approximation, with no density but the model's own.
        reml: Whether to integrate out every parameter but the variances, or the quantities to treat so.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the parts of random effects and curves, such as `shedding_sd`.
    """

    KEY, TITLE = "tag_shedding", "Tag shedding"
    HEADLINE = ("initial_retention", "shedding")

    @defining
    def __init__(
        self,
        *,
        recaptures: TableLike | None = None,
        tags: Sequence[str] | None = None,
        initial_retention: RulesLike = None,
        shedding: RulesLike = None,
        integrate: Sequence[str] | None = None,
        reml: bool | Sequence[str] = False,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None: ...
