"""The first pass over a file: what its columns hold, and how its numbers and dates are written."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace

from semastream.files.notation import Notation
from semastream.files.reading import Reading
from semastream.files.source import Source
from semastream.files.tally import Tally, date_order, decimal_mark, evident_decimal
from semastream_models.runtime import ModelSpec

Report = Callable[[float], object]
"""Is told what share of a pass is done."""


class Survey:
    def __init__(
        self,
        source: Source,
        specs: Iterable[ModelSpec],
        candidates: Collection[str],
        notation: Notation,
        report: Report,
    ) -> None:
        """`candidates` are the columns that may turn out to be factors. It reads only until nothing is left open."""
        self._source, self._candidates = source, candidates
        self._notation = notation._replace(decimal="point") if source.stores_types else notation
        names = Reading.of(specs).numeric.union(candidates)
        self.tallies = {name: Tally(name) for name in source.names if name in names}
        open_ = list(self.tallies.values())
        for block in source.blocks(self.tallies) if open_ else ():
            decimal = self._notation.decimal or evident_decimal(self._numeric_so_far()) or source.usual_decimal
            for tally in open_:
                tally.add(block.columns[tally.name], decimal)
            report(block.share_read)
            if not (open_ := [tally for tally in open_ if not self._settled(tally)]):
                break

    def _numeric_so_far(self) -> list[Tally]:
        return [tally for tally in self.tallies.values() if tally.continuous or not tally.words]

    def _settled(self, tally: Tally) -> bool:
        """Whether the rest of the file cannot change how this column is read."""
        if not tally.continuous and (tally.name in self._candidates or not (tally.numbers or tally.dates)):
            return False
        if tally.dates.total() > tally.numbers.total():
            return bool(self._notation.dates or not tally.signs["/"] or tally.signs["dmy"] or tally.signs["mdy"])
        return bool(self._notation.decimal or evident_decimal(self._numeric_so_far()))

    def reading(self, specs: Iterable[ModelSpec]) -> Reading:
        """How to read the file for these models. Refuses a file that could be read in two ways."""
        reading, given = Reading.of(specs), self._notation
        tallies = [tally for name, tally in self.tallies.items() if name in reading.numeric]
        return replace(
            reading,
            decimal=given.decimal or decimal_mark(tallies, self._source.usual_decimal),
            dates=given.dates or date_order(tallies),
        )
