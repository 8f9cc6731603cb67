"""All that the service may import of the statistics, besides the public library."""

from semastream_models.engine import ranking
from semastream_models.engine.applied import Applied, Totals
from semastream_models.engine.engine import Engine
from semastream_models.engine.replica import CachedReplica, Changes, Records, Replica, batch_room
from semastream_models.engine.saving import load, save
from semastream_models.engine.scores.comparison import Comparison, report_comparison
from semastream_models.engine.sharding import route, spread_over_shards
from semastream_models.estimators.base import Criterion, Summary
from semastream_models.estimators.mixed.describe import report_description
from semastream_models.estimators.mixed.inference import anova, report_anova
from semastream_models.estimators.registry import define
from semastream_models.families.advice import better_kind
from semastream_models.numeric.jit import Bytes, Flags, Floats, Ints, batch_kernel, jit, jit_exact, jit_inline
from semastream_models.numeric.simd import BLOCK, copy_block
from semastream_models.precompile import examples, warm_up
from semastream_models.spec.columns import Column, Fields, NumberColumn, ObjectColumn, chosen_values
from semastream_models.spec.design import MAX_VALUE
from semastream_models.spec.encoding import Faults, RowEncoder
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.options import Duration
from semastream_models.spec.reading import Reader
from semastream_models.spec.rows import Operation, Rows, select
from semastream_models.spec.survey import substitute_levels, survey_model
from semastream_models.spec.tally import Tally
from semastream_models.spec.values import InvalidEventError, Levels, ValueReason, folded, shown, to_id
from semastream_models.state.arrays import HELD_REASONS
from semastream_models.state.layout import FORMAT, Layouts
from semastream_models.text import as_text, printable, table

__all__ = [
    "BLOCK",
    "FORMAT",
    "HELD_REASONS",
    "MAX_VALUE",
    "Applied",
    "Bytes",
    "CachedReplica",
    "Changes",
    "Column",
    "Comparison",
    "Criterion",
    "Duration",
    "Engine",
    "Faults",
    "Fields",
    "Flags",
    "Floats",
    "Ints",
    "InvalidEventError",
    "Layouts",
    "Levels",
    "ModelSpec",
    "NumberColumn",
    "ObjectColumn",
    "Operation",
    "Reader",
    "Records",
    "Replica",
    "RowEncoder",
    "Rows",
    "Summary",
    "Tally",
    "Totals",
    "ValueReason",
    "anova",
    "as_text",
    "batch_kernel",
    "batch_room",
    "better_kind",
    "chosen_values",
    "copy_block",
    "define",
    "examples",
    "folded",
    "jit",
    "jit_exact",
    "jit_inline",
    "load",
    "printable",
    "ranking",
    "report_anova",
    "report_comparison",
    "report_description",
    "route",
    "save",
    "select",
    "shown",
    "spread_over_shards",
    "substitute_levels",
    "survey_model",
    "table",
    "to_id",
    "warm_up",
]
