"""The mixture as a model kind: its options, how its parameters follow from the sums, and its summary."""

import itertools
import zlib
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveFloat, model_validator

from semastream_models.errors import ModelError
from semastream_models.estimators.base import Belief, Estimator, Summary, attempt
from semastream_models.estimators.mixture import kernels
from semastream_models.estimators.mixture.layout import (
    Candidate,
    KernelLayout,
    Params,
    Place,
    Sums,
    layouts,
    places,
    scratch,
)
from semastream_models.estimators.mixture.report import report
from semastream_models.estimators.mixture.selection import Standing, challenger, inherit_labels, standing
from semastream_models.estimators.priors import MAX_LOGIT, prior_precision, typical_squares
from semastream_models.estimators.warnings import Warnings, check_separation, constant_response, solve_failed
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.numeric.matrices import inverse, root
from semastream_models.numeric.vectors import pack, unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.options import Options
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import PENDING, SEEN, Batch, N, State

MAX_PARAMETERS = 256
DEAD_WEIGHT = 0.01
DUPLICATE_DISTANCE = 0.25
"""Two classes are duplicates if typical values of the columns move their log odds apart by less than this."""

_PRIOR_VARIANCE = 1.0
_LOGIT_PRECISION = 2.0


def _as_tuple(classes: object) -> object:
    return (classes,) if isinstance(classes, int | str) else classes


class OfmlrOptions(Options):
    can_drift = False

    adjustable: ClassVar[frozenset[str]] = Options.adjustable | {"learn_rate", "learn_rate_decay", "window"}

    method: Literal["default", "paper"] = "default"
    classes: Annotated[
        tuple[Annotated[int, Field(ge=1, le=16)], ...], BeforeValidator(_as_tuple), Field(min_length=1)
    ] = (1, 2, 3)
    starts: Annotated[int, Field(ge=1, le=32)] | None = None
    """Seeded starts for each class count above one. By default four, or two with an id."""
    seed: NonNegativeInt = 0
    window: Annotated[int, Field(ge=2)] = 10_000
    """The paper's m: the smooth window of the streaming log-likelihood."""
    learn_rate: PositiveFloat = 0.1
    learn_rate_decay: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The paper's rate at event t is learn_rate · t^−learn_rate_decay."""

    @model_validator(mode="after")
    def _paper_only(self) -> Self:
        if self.method != "paper" and (self.learn_rate, self.learn_rate_decay) != (0.1, 0.0):
            raise ValueError('a learn rate belongs to method = "paper": the default method needs none')
        return self


class Ofmlr(Estimator[OfmlrOptions]):
    """Candidates with several class counts and starts, of which the best serves the predictions.

    The default method is recursive Gauss-Newton on the mixture's own likelihood, joined with an id by incremental EM
    over the individuals' expansions. The paper's method is stochastic gradient descent.
    """

    details_key = "membership"

    def __init__(self, spec: ModelSpec, origin: Floats) -> None:
        super().__init__(spec, origin)
        design, options = self.design, self.options
        if design.formula.group is not None:
            raise ModelError(f'an ofmlr formula has no random term: set id = "{design.formula.group}" instead')
        self.refuse_weights_and_offsets()
        if self.id_field in (*design.covariate_fields, *design.response_fields):
            raise ModelError("the id cannot also stand in the formula")
        width, keyed = len(design.fixed), self.id_field is not None
        if not 0 < max(options.classes) * width <= MAX_PARAMETERS:
            raise ModelError(
                f"classes times effects is {max(options.classes) * width}: it must be 1 to {MAX_PARAMETERS}"
            )
        starts = options.starts or (2 if keyed else 4)
        self.candidates = [Candidate(k, s) for k in sorted(set(options.classes)) for s in range(starts if k > 1 else 1)]
        self.record, self.sums, self.params = layouts(design.fixed.products, self.candidates, keyed=keyed)
        self.details = tuple(str(label + 1) for label in range(max(options.classes)))
        self.decay = self.decay._replace(first=self.sums["weight"].start)
        self.centring = design.centring(0 * origin if self.options.sequential else origin)
        self.layout = KernelLayout(
            width=width,
            expansion=(width + 1) * (width + 2) // 2 + 1 if keyed else 0,
            places=places(width, self.candidates),
            descending=self.options.sequential,
            learn_rate=options.learn_rate,
            learn_rate_decay=options.learn_rate_decay,
            window=float(options.window),
            frozen=self.frozen,
            sums_edges=self.sums.edges,
            params_edges=self.params.edges,
            decay=self.decay,
        )
        self._places = [Place(*row) for row in self.layout.places.tolist()]
        self.sweep_cost = self.record.size
        self._work = scratch(self.layout, self.record.size)
        self._draws = [self._draw(candidate) for candidate in self.candidates]

    def _draw(self, candidate: Candidate) -> Floats:
        """A start between −1 and 1. Each column has its own seed, so that a new level disturbs no other."""
        seeds = [[self.options.seed, *candidate, zlib.crc32(name.encode())] for name in self.design.fixed.names]
        return np.column_stack([np.random.default_rng(seed).uniform(-1, 1, candidate.classes) for seed in seeds])

    def initial_params(self) -> Floats:
        params = super().initial_params()
        parts = self._parts(params)
        parts.labels[:] = range(len(parts.labels))
        for place, draw, norms in zip(self._places, self._draws, parts.norms.reshape(-1, 2), strict=True):
            beta, logits = self._split(parts.theta, place)
            beta[:], logits[:] = draw * self.options.sequential, -np.log(place.classes)
            constants = [not column for column in self.design.fixed.products] * place.classes + [False] * place.classes
            self._matrix(parts.covariance, place)[:] = pack(_PRIOR_VARIANCE * np.diag(constants))
            norms[0] = self._norm(parts, place)
        return params

    def columns(self, rows: Rows) -> Floats:
        return self.design.fixed.matrix(rows.values, self.centring.origin)

    def run(self, state: State, batch: Batch, row: int) -> int:
        return kernels.run(self.layout, state, batch, row, self._work)

    def sweep(self, state: State, slots: Ints) -> None:
        kernels.sweep(self.layout, state, slots, self._work)

    def recompute(self, records: Floats, clock: float) -> Floats:
        sums = self.blank_sums(records, clock)
        kernels.contribute_all(self.layout, records, sums)
        sums[self.sums["vote"].start : self.sums["expansions"].start] = sums[self.sums["powers"].start :] = np.nan
        return sums

    def update_parameters(self, state: State) -> None:
        super().update_parameters(state)
        if self.frozen:
            return
        parts, seen = self._parts(state.params), state.sums[:, SEEN].sum()
        if not self.options.sequential:
            for place, norms in zip(self._places, parts.norms.reshape(-1, 2), strict=True):
                events = max(state.params[PENDING], 1.0)
                kernels.track_norm(norms, self._norm(parts, place), events, min(max(seen, 1.0), self.layout.window))
        incumbent = int(parts.best[0])
        if (winner := challenger(self._standing(state).sbic, incumbent)) is not None:
            scales = np.sqrt(typical_squares(self._totals(state).powers))
            old, new = (self._split(parts.theta, self._places[at])[0] * scales for at in (incumbent, winner))
            labels = inherit_labels(old, parts.labels[: len(old)].astype(np.int64), new)
            # The shard that learned last is one that this worker owns.
            vote = state.sums[state.sums[:, self.sums["scored_at"]].argmax(), self.sums["vote"]]
            vote[: 2 + len(labels)] = seen, winner, *labels
            self._follow_vote(state)

    def solve(self, state: State) -> None:
        sums, parts = self._totals(state), self._parts(state.params)
        if self.frozen or sums.emphasis[0] <= 0.0:
            return
        self._follow_vote(state)
        precision, scales = prior_precision(sums.powers, _PRIOR_VARIANCE), np.sqrt(typical_squares(sums.powers))
        spread = np.divide(1.0, scales * np.sqrt(len(scales) / 2), out=np.zeros(len(scales)), where=scales > 0)
        for place, draw, (plain, squared) in zip(self._places, self._draws, sums.emphasis.reshape(-1, 2), strict=True):
            # Unequal weights are worth fewer events than there were: as many as this factor leaves.
            worth = plain / squared
            # The prior's mean is the start. It is what tells the classes apart at first.
            centre = draw * spread * (place.classes > 1)
            prior = np.append(np.tile(precision, place.classes), np.full(place.classes, _LOGIT_PRECISION))
            covariance = inverse(worth * unpack(self._matrix(sums.information, place)) + np.diag(prior))
            if not self.options.sequential:
                target = worth * self._theta(sums.target, place) + prior * np.append(centre, np.zeros(place.classes))
                theta = covariance @ target
                if self.id_field is not None:
                    theta, covariance = _reconcile(
                        self._maximise(sums, place, precision, centre), theta, covariance, place
                    )
                self._theta(parts.theta, place)[:] = theta
            self._matrix(parts.covariance, place)[:] = pack(covariance)

    def _maximise(self, sums: Sums, place: Place, precision: Floats, centre: Floats) -> Floats:
        """The M-step over the individuals' expansions."""
        expansions = sums.expansions.reshape(-1, self.layout.expansion)[place.first_class :][: place.classes]
        beta = [
            inverse(matrix[:-1, :-1] + np.diag(precision)) @ (matrix[:-1, -1] + precision * mean)
            for matrix, mean in zip(unpack(expansions[:, :-1]), centre, strict=True)
        ]
        members = expansions[:, -1].clip(min=0.0) + 1.0
        return np.append(beta, np.log(members) - np.log(members).mean())

    def _follow_vote(self, state: State) -> None:
        votes, parts = state.sums[:, self.sums["vote"]], self._parts(state.params)
        at, candidate, *labels = votes[votes[:, 0].argmax()]
        if at > 0:
            parts.best[0], parts.labels[:] = candidate, labels

    def _standing(self, state: State) -> Standing:
        seen, window = state.sums[:, SEEN].sum(), self.layout.window
        decays = np.array(
            [kernels.window_decay(window, then, seen) for then in state.sums[:, self.sums["scored_at"].start]]
        )
        scored = max(decays @ state.sums[:, self.sums["scored"].start], 1e-300)
        averages = (decays @ state.sums[:, self.sums["scores"]]).reshape(-1, 2) / scored
        return standing(averages, self.layout.places[:, 0] * (self.layout.width + 1) - 1, min(seen, window))

    def summary(self, state: State) -> Summary:
        state = state._replace(params=state.params.copy())
        solved = attempt(state, self.solve)
        parts, scores = self._parts(state.params), self._standing(state)
        scales = np.sqrt(typical_squares(self._totals(state).powers))
        candidates = [
            {
                **candidate._asdict(),
                "serving": at == int(parts.best[0]),
                **dict(zip(("loglik", "maxll", "saic", "sbic"), (float(score[at]) for score in scores), strict=True)),
                "d_norm": float(parts.norms[2 * at + 1]),
                **self._classes(parts, at, scales),
            }
            for at, candidate in enumerate(self.candidates)
        ]
        best = candidates[int(parts.best[0])]
        summary = {**self.heading(state), "method": self.options.method, "best": best, "candidates": candidates}
        return summary | {"warnings": self._warnings(state, summary["n"]) + ([] if solved else solve_failed())}

    def _warnings(self, state: State, rows: int) -> Warnings:
        sums, parts = self._totals(state), self._parts(state.params)
        # Sums from the first release have not counted the responses that they hold.
        if rows > 1 and not sums.responses.all() and np.isclose(sums.responses.sum(), sums.weight[0]):
            return constant_response()
        beta, _ = self._split(parts.theta, self._places[int(parts.best[0])])
        return check_separation(self.design.fixed.names, np.abs(beta).min(axis=0), 0.0 * beta[0], sums.powers)

    def _classes(self, parts: Params, candidate: int, scales: Floats) -> Summary:
        """A candidate's classes in the user's units, in the order of their labels."""
        place, names, shift, width = (
            self._places[candidate],
            self.design.fixed.names,
            self.centring.fixed,
            self.layout.width,
        )
        order = parts.labels[: place.classes].argsort() if candidate == parts.best[0] else np.arange(place.classes)
        beta, logits = (array[order] for array in self._split(parts.theta, place))
        weights, covariance = _shares(logits), unpack(self._matrix(parts.covariance, place))
        blocks = [covariance[at * width :, at * width :][:width, :width] for at in order]
        errors = [np.sqrt((shift @ block * shift).sum(axis=1).clip(min=0.0)).tolist() for block in blocks]
        return {
            "weights": weights.tolist(),
            "coefficients": [dict(zip(names, row, strict=True)) for row in (beta @ shift.T).tolist()],
            "se": [{name: error or None for name, error in zip(names, row, strict=True)} for row in errors],
            "dead": [at + 1 for at in range(place.classes) if weights[at] < DEAD_WEIGHT],
            "duplicates": [
                [a + 1, b + 1]
                for a, b in itertools.combinations(range(place.classes), 2)
                if _alike(beta[a] - beta[b], blocks[a] + blocks[b], scales)
            ],
        }

    def individual(self, state: State, slot: int) -> Summary:
        membership = self._memberships(state, np.array([slot]))[0]
        order = self._parts(state.params).labels[: len(membership)].argsort()
        return {"n": int(state.records[slot, N]), "membership": membership[order].tolist()}

    def belief(self, state: State, rows: Rows, slots: Ints) -> Belief:
        """On the log odds. The doubt about an individual's class is taken as Gaussian, with the same covariance."""
        parts, x, memberships = self._parts(state.params), self.columns(rows), self._memberships(state, slots)
        place = self._places[int(parts.best[0])]
        logits = x @ self._split(parts.theta, place)[0].T
        probability = (memberships * _probabilities(logits)).sum(axis=1)
        gradient = (memberships[:, :, None] * x[:, None, :]).reshape(len(x), -1)
        covariance = unpack(self._matrix(parts.covariance, place))[: gradient.shape[1], : gradient.shape[1]]
        of_class = np.sqrt(memberships) * (logits - (memberships * logits).sum(axis=1, keepdims=True))
        loadings = [(np.zeros_like(slots), gradient @ root(covariance)), (slots, of_class)]
        return Belief(np.log(probability / (1.0 - probability)), loadings, _probabilities)

    def _memberships(self, state: State, slots: Ints) -> Floats:
        memberships = np.empty((len(slots), self._places[int(self._parts(state.params).best[0])].classes))
        kernels.weigh_all(self.layout, state, slots, memberships, scratch(self.layout, self.record.size))
        return memberships

    def report(self, summary: Summary) -> str:
        return report(summary)

    def _norm(self, parts: Params, place: Place) -> float:
        beta, logits = self._split(parts.theta, place)
        return float(np.linalg.norm(np.append(beta @ self.centring.fixed.T, _shares(logits))))

    def _totals(self, state: State) -> Sums:
        return Sums._make(self.sums.views(self.total(state), Sums._fields))

    def _parts(self, params: Floats) -> Params:
        return Params._make(self.params.views(params, Params._fields))

    def _theta(self, block: Floats, place: Place) -> Floats:
        return block[place.theta : place.theta + place.classes * (self.layout.width + 1)]

    def _split(self, block: Floats, place: Place) -> tuple[Floats, Floats]:
        theta = self._theta(block, place)
        return theta[: -place.classes].reshape(place.classes, -1), theta[-place.classes :]

    def _matrix(self, block: Floats, place: Place) -> Floats:
        size = place.classes * (self.layout.width + 1)
        return block[place.matrix : place.matrix + size * (size + 1) // 2]


def _reconcile(exact: Floats, recent: Floats, covariance: Floats, place: Place) -> tuple[Floats, Floats]:
    """Choose between EM's θ and Gauss-Newton's, by Hausman's argument. Returns θ and its covariance.

    EM weighs all events alike, so it is the more precise, but it never shakes off expansions about early coefficients.
    Gauss-Newton does. EM's estimate stands, and moves towards the other as far as they differ by more than chance.
    """
    efficiency = 8 / 9 if place.classes == 1 else 7 / 16  # of weights √t and t³
    # Individuals tell the class weights mostly with their first events, so those are always EM's.
    difference, size = recent - exact, len(exact) - place.classes
    difference[size:] = 0.0
    wald = difference[:size] @ inverse((1.0 - efficiency) * covariance[:size, :size]) @ difference[:size]
    share = max(1.0 - 2.0 * size / max(float(wald), 1e-300), 0.0)
    return exact + share * difference, (efficiency + (1.0 - efficiency) * share**2) * covariance


def _alike(difference: Floats, covariance: Floats, scales: Floats) -> bool:
    """Whether two classes differ by little, or by no more than chance (a Wald test at about 1%)."""
    wald, size = difference @ inverse(covariance) @ difference, len(difference)
    return bool(np.linalg.norm(difference * scales) < DUPLICATE_DISTANCE or wald < size + 3.5 * np.sqrt(2 * size))


def _probabilities(logits: Floats) -> Floats:
    return np.asarray(1.0 / (1.0 + np.exp(-logits.clip(-MAX_LOGIT, MAX_LOGIT))))


def _shares(logits: Floats) -> Floats:
    weights = np.exp(logits - logits.max())
    return np.asarray(weights / weights.sum())
