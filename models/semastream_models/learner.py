"""The library's front door: one model, all in memory, fed batches of events."""

import logging
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np
from pydantic import ValidationError

from semastream_models.engine import ranking, saving
from semastream_models.engine.engine import Engine
from semastream_models.errors import MissingValueError, ModelError
from semastream_models.estimators.base import Criterion, Summary
from semastream_models.estimators.mixed import inference
from semastream_models.estimators.registry import define
from semastream_models.library.batches import encode, numbers, open_candidates, open_frame
from semastream_models.library.data import Data, Frame, as_json
from semastream_models.library.inference import infer
from semastream_models.library.predictions import Columns, Predictions, collect
from semastream_models.numeric.jit import Floats
from semastream_models.spec.encoding import RowEncoder
from semastream_models.spec.ids import join_level
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import DETAILS
from semastream_models.text import as_text

__all__ = ["Data", "Learner", "Predictions"]

_CRITERIA: dict[str, Criterion] = {"ml": "ml", "reml": "reml"}

log = logging.getLogger(__name__)


class Learner:
    """A model that learns from batches of events, in order. It is for one thread at a time.

    Args:
        kind: "sema" for numbers, "logistic" for yes or no, or another of docs/models.md.
        formula: The model, as for lme4.
        levels: The levels of factors, the reference first, and of a two-valued response, the event last. What is left
            out is taken from the first batch, as are the constants of scale(), poly(), ns() and bs().
        keep_events: Whether to keep every event in memory, so that the refit of a binary or count model is exact. They
            are not saved.
        **options: Those of a model in the config, such as `weights`, `half_life` or `remember`.

    Attributes:
        skipped: How many rows `learn` has left out because a value was missing.
        notes: Choices that were made from the first batch, such as which value of the response is the event.

    >>> learner = Learner("sema", "kg ~ diet + (1 | person)")
    >>> _ = learner.learn({"person": [1, 1, 2, 2], "diet": ["old", "new"] * 2, "kg": [71.0, 70.2, 83.0, 81.8]})
    >>> learner.levels
    {'diet': ['new', 'old']}
    """

    def __init__(
        self,
        kind: str,
        formula: str,
        levels: Mapping[str, Sequence[str]] | None = None,
        *,
        keep_events: bool = False,
        **options: Any,
    ) -> None:
        self.engine = Engine(define(kind, formula, levels, **options))
        self._keep_events = keep_events
        self.skipped = 0
        self.notes: list[str] = []
        self._adopted: Summary | None = None
        """The refit that was adopted, until anything more is learned."""
        self._encoder: RowEncoder | None = None
        """There is none until the first batch, which may still change the model's definition."""

    @classmethod
    def of(cls, definition: ModelSpec) -> "Learner":
        """A learner for a model that has been checked already, such as one from a config.

        >>> Learner.of(Learner("sema", "y ~ (1 | id)").engine.spec).summary()["n"]
        0
        """
        design = definition.design
        return cls(definition.kind, design.text, design.levels, **definition.options.model_dump())

    @property
    def levels(self) -> dict[str, list[str]]:
        """The levels that were given or inferred, as a config has them."""
        return {name: list(own) for name, own in self.engine.spec.design.levels.items()}

    @property
    def constants(self) -> dict[str, dict[str, float | list[float]]]:
        """What scale(), poly(), ns() and bs() took from the first batch, as a config has it."""
        return dict(self.engine.spec.options.constants)

    def learn(self, data: Data, missing: Literal["skip", "raise"] = "skip") -> Predictions:
        """Predict each event and then learn from it. A missing response asks for a prediction only.

        Args:
            data: A pandas or Polars frame, a dict of columns, or a list of dicts.
            missing: What a missing covariate, id or weight does. "skip" leaves its row out, and counts it in `skipped`.

        Raises:
            ModelError: A value is bad, or every row lacks one. The error names the row, and nothing is learned.

        >>> learner = Learner("sema", "y ~ x + (1 | id)")
        >>> learner.learn([{"id": "a", "x": 1, "y": 2.5}, {"id": "a", "y": 3.0}]).n, learner.skipped
        (array([1, 0]), 1)
        """
        if missing not in ("skip", "raise"):
            raise ModelError(f'missing is {missing!r}: choose "skip" or "raise"')
        frame = open_frame(self.engine.spec, data, learning=True)
        if not frame.size:
            return self._no_predictions(frame)
        engine, encoder, notes = self._fitted_to(frame)
        coded = encode(encoder, frame, skip_missing=missing == "skip")
        self._settle(engine, encoder, notes)
        applied = engine.apply(coded.ids, coded.rows)
        self.skipped += frame.size - len(coded.kept) + len(applied.faults)
        self._after_change()
        return collect(frame, coded.kept, coded.levels, applied)

    def predict(self, data: Data) -> Predictions:
        """Predict without learning. A row without an id, or with an unknown one, is a stranger's.

        Args:
            data: As for `learn`. The response is not read.

        >>> learner = Learner("sema", "y ~ x + (1 | id)")
        >>> _ = learner.learn({"id": list("abcd") * 10, "x": range(40), "y": [2.0 * x + x % 3 for x in range(40)]})
        >>> learner.predict({"x": [10, 20]}).predicted.round()
        array([21., 41.])
        """
        frame = open_frame(self.engine.spec, data, learning=False)
        if not frame.size:
            return self._no_predictions(frame)
        engine, encoder, _ = self._fitted_to(frame)
        coded = encode(encoder, frame, skip_missing=True)
        return collect(frame, coded.kept, coded.levels, engine.predict(coded.ids, coded.rows))

    def rank(
        self,
        context: Mapping[str, object],
        candidates: Data,
        *,
        top: int | None = None,
        explore: Literal["none", "thompson", "ucb"] = "none",
        seed: int | None = None,
        value: str | None = None,
    ) -> Columns:
        """The candidates, best first: columns of `index`, `predicted`, `lower`, `upper`, `score` and `propensity`.

        The propensity is the chance of being ranked first. Nothing is learned.

        Args:
            context: The fields that the candidates share, such as the user. Without an id, it is for a stranger.
            candidates: A row for each, as for `predict`. Their own fields override the context's.
            top: How many to give. By default all.
            explore: "thompson" and "ucb" give candidates that are little known a chance.
            seed: Makes exploring repeatable.
            value: A field to multiply the prediction by, such as a price.

        Raises:
            ModelError: A candidate lacks a value or has a bad one. The error names its row and field.

        >>> learner = Learner("sema", "stars ~ price + (1 | user)")
        >>> _ = learner.learn([{"user": at % 4, "price": at % 5, "stars": 5 - at % 5 + at % 2} for at in range(40)])
        >>> learner.rank({"user": 3}, {"price": [2, 1, 4]}, top=2)["index"]
        array([1, 0])
        """
        try:
            policy = ranking.Policy(top=top, explore=explore, seed=seed, value=value)
        except ValidationError as error:
            raise ModelError(ranking.complaint(error)[1]) from None
        frame = open_candidates(self.engine.spec, context, candidates)
        if not frame.size:
            return ranking.rank(self.engine, None, Rows.blank(0, 0), np.zeros((0, DETAILS)), None, policy)
        engine, encoder, _ = self._fitted_to(frame)
        _, ids, rows, _ = encode(encoder, frame, skip_missing=False)
        values, applied = None if value is None else numbers(engine.spec, frame, value), engine.predict(ids, rows)
        for row in np.flatnonzero(~applied.predicted).tolist():
            raise MissingValueError(f"in row {row}, {applied.faults.get(row, 'there are only remembered fields')}")
        return ranking.rank(engine, ids, rows, applied.out, values, policy)

    def forget(self, individual: object) -> None:
        """Erase an individual, and take their contribution out of the sums.

        Args:
            individual: Their id. For a grouping factor such as a:b, a tuple or the text "1:2".

        >>> learner = Learner("sema", "y ~ (1 | id)")
        >>> _ = learner.learn({"id": [7, 8], "y": [1.0, 2.0]})
        >>> learner.forget(7)
        >>> learner.summary()["individuals"]
        1
        """
        if self.engine.spec.id_field is None:
            raise ModelError("this model has no id, so it has no individuals to forget")
        self.engine.forget(_id_text(individual))

    def summary(self) -> Summary:
        """The live estimates, as a dict. `str(learner)` has them as text.

        >>> sorted(Learner("sema", "y ~ x + (1 | id)").summary()["fixed"])
        ['(Intercept)', 'x']
        """
        return self.engine.summary() | self._skipped()

    def refit(self, criterion: str = "ml", *, adopt: bool = False) -> Summary:
        """The optimum over all that has been learned, for a kind that has one, as a summary.

        Args:
            criterion: "ml" or "reml", in either letter case.
            adopt: Whether predictions go on from the refitted parameters. Otherwise the live ones stay as they are.

        >>> learner = Learner("sema", "y ~ (1 | id)")
        >>> _ = learner.learn({"id": list("aabbcc"), "y": [1.0, 3.0, 6.0, 8.0, 11.0, 13.0]})
        >>> round(learner.refit("REML")["sigma2"], 3)
        2.0
        """
        if not isinstance(criterion, str) or criterion.lower() not in _CRITERIA:
            raise ModelError(f'the criterion is {criterion!r}: choose "ml" or "reml"')
        fit = self.engine.refit(_CRITERIA[criterion.lower()])
        if adopt:
            self.engine.adopt(fit)
            self._adopted = fit
        return fit | self._skipped()

    def vcov(self) -> Floats:
        """The covariance of the fixed effects, in the order of the summary's `fixed`.

        Like `contrast` and `anova`, it is for the live estimates, or for a refit that was just adopted.

        >>> learner = Learner("sema", "y ~ x + (1 | id)")
        >>> _ = learner.learn({"id": list("abcd") * 10, "x": range(40), "y": [2.0 * x + x % 3 for x in range(40)]})
        >>> learner.vcov().shape
        (2, 2)
        """
        return inference.vcov(self._tested())

    def contrast(self, weights: Mapping[str, float]) -> Summary:
        """A weighted sum of fixed effects: its `estimate`, `se`, `z`, `p`, `confint` and `anytime`.

        Args:
            weights: By the name of a fixed effect, such as {"armb": 1, "armc": -1}.

        >>> learner = Learner("sema", "y ~ x + (1 | id)")
        >>> _ = learner.learn({"id": list("abcd") * 10, "x": range(40), "y": [2.0 * x + x % 3 for x in range(40)]})
        >>> round(learner.contrast({"x": 10})["estimate"])
        20
        """
        return inference.contrast(self.engine.spec, self._tested(), weights)

    def anova(self) -> Columns:
        """A type II Wald test of each term, as car::Anova gives: the columns `term`, `chisq`, `df` and `p`.

        >>> learner = Learner("sema", "y ~ x + (1 | id)")
        >>> _ = learner.learn({"id": list("abcd") * 10, "x": range(40), "y": [2.0 * x + x % 3 for x in range(40)]})
        >>> learner.anova()["df"]
        array([1])
        """
        tests = inference.anova(self.engine.spec.design, self._tested())
        types: dict[str, type] = {"term": object, "chisq": float, "df": int, "p": float}
        return {key: np.array([test[key] for test in tests], dtype=types[key]) for key in types}

    def individual(self, individual: object) -> Summary | None:
        """One individual's count and estimates, or None for a stranger.

        Args:
            individual: Their id, as for `forget`.

        >>> learner = Learner("sema", "y ~ (1 | id)")
        >>> _ = learner.learn({"id": ["a", "a"], "y": [1.0, 2.0]})
        >>> learner.individual("a")["n"], learner.individual("b")
        (2, None)
        """
        return self.engine.individual(_id_text(individual))

    def effects(self, group: str | None = None) -> Columns:
        """Every level's effects and their standard errors, as columns that a data frame can be made of.

        Args:
            group: A grouping factor, named as in the summary. By default it is the individual.

        >>> learner = Learner("sema", "y ~ (1 | id)")
        >>> _ = learner.learn({"id": ["a", "a", "b"], "y": [1.0, 2.0, 4.0]})
        >>> list(learner.effects()), learner.effects()["n"]
        (['id', 'n', '(Intercept)', 'se((Intercept))'], array([2, 1]))
        """
        return self.engine.effects(group)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model and all its state to one file, which `load` and `semastream import` read.

        Args:
            path: The file. It is replaced only when the new one is whole.

        >>> import tempfile
        >>> learner = Learner("sema", "y ~ (1 | id)")
        >>> _ = learner.learn({"id": ["a", "b"], "y": [1.0, 2.0]})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     learner.save(f"{folder}/model.sema")
        ...     Learner.load(f"{folder}/model.sema").summary() == learner.summary()
        True
        """
        extras = {"skipped": self.skipped, "notes": self.notes, "awaits_first_batch": self._encoder is None}
        saving.save(self.engine, Path(path), extras)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Learner":
        """A learner that goes on as the saved one would have. Nothing in the file is run. `save` has an example.

        Args:
            path: What `save` or `semastream export` wrote.

        Raises:
            ModelError: The file is damaged, is of another kind, or has a newer format.
        """
        engine, extras = saving.load(Path(path))
        learner = cls.of(engine.spec)
        learner.engine, learner.skipped, learner.notes = engine, extras.get("skipped", 0), extras.get("notes", [])
        learner._encoder = None if extras.get("awaits_first_batch") else RowEncoder(engine.spec)
        return learner

    def __getstate__(self) -> bytes:
        """A copy goes through the saved format, since an engine's arrays are views of each other."""
        with TemporaryDirectory() as folder:
            self.save(path := Path(folder, "learner"))
            return path.read_bytes()

    def __setstate__(self, saved: bytes) -> None:
        with TemporaryDirectory() as folder:
            (path := Path(folder, "learner")).write_bytes(saved)
            vars(self).update(vars(self.load(path)))

    def __str__(self) -> str:
        skipped = f"\nRows skipped for a missing value: {self.skipped}" if self.skipped else ""
        return self.engine.report(self.summary()) + skipped

    def __repr__(self) -> str:
        return f"Learner({self.engine.spec.kind!r}, {self.engine.spec.design.text!r})"

    def rows(self, data: Data, *, learning: bool = True) -> tuple[list[str] | None, Rows]:
        """Check and code data once, for `update`. A missing value is an error here.

        Args:
            data: As for `learn`.
            learning: Whether the response is read.

        >>> Learner("sema", "y ~ sqrt(x) + (1 | id)").rows({"id": [7], "x": [9], "y": [1]})[1].values
        array([[3.]])
        """
        frame = open_frame(self.engine.spec, data, learning=learning)
        engine, encoder, notes = self._fitted_to(frame)
        coded = encode(encoder, frame, skip_missing=False)
        self._settle(engine, encoder, notes)
        return coded.ids, coded.rows

    def update(self, ids: Sequence[str] | None, rows: Rows) -> Floats:
        """Run rows that are already checked and coded. Returns the engine's array of predictions.

        Args:
            ids: Each row's individual, or None for a model without individuals.
            rows: As `rows` gives them.

        >>> learner = Learner("sema", "y ~ (1 | id)")
        >>> len(learner.update(*learner.rows({"id": [7, 8], "y": [1, 2]})))
        2
        """
        if self._encoder is None:
            self._settle(self.engine, RowEncoder(self.engine.spec), [])
        out = self.engine.apply(ids, rows).out
        self._after_change()
        return out

    def _fitted_to(self, frame: Frame) -> tuple[Engine, RowEncoder, list[str]]:
        """The model as it is or, before the first batch, as this one would define it."""
        if self._encoder is not None:
            return self.engine, self._encoder, []
        spec, notes = infer(self.engine.spec, frame)
        return self.engine if spec is self.engine.spec else Engine(spec), RowEncoder(spec), notes

    def _settle(self, engine: Engine, encoder: RowEncoder, notes: list[str]) -> None:
        if self._keep_events and self._encoder is None:
            engine.keep_events()
        self.engine, self._encoder = engine, encoder
        self.notes += notes
        for note in notes:
            log.warning(note)

    def _after_change(self) -> None:
        self._adopted = None
        for (reason, field), events in self.engine.believed.items():
            log.warning("%d events that were held for their %s (%r) are now believed", events, reason, field)
        self.engine.believed.clear()

    def _tested(self) -> Summary:
        return self._adopted or self.summary()

    def _no_predictions(self, frame: Frame) -> Predictions:
        rows = self.engine.spec.blank_rows(0)
        applied = self.engine.apply(None if self.engine.spec.id_field is None else [], rows)
        levels = np.empty((0, 1 + rows.groups.shape[1]), dtype=object)
        return collect(frame, np.arange(0), levels, applied)

    def _skipped(self) -> Summary:
        return {"skipped": self.skipped} if self.skipped else {}


def _id_text(value: object) -> str:
    """An id as text, so that 7, 7.0 and "7" agree."""
    if isinstance(value, tuple):
        return join_level(list(map(_id_text, value)))
    if (text := as_text(as_json(value))) is None:
        raise ModelError("an id is missing")
    return text
