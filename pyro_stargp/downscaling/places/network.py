"""A fitted model's places as a network of stations, from which its draws are carried to other places."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import ndtri

from ..._warn import warn
from ...autoregression.stages.law import Chances
from ...autoregression.stages.model import StagedModel, Variable
from ...autoregression.stages.program import Values
from ...geometry import maximin_order
from ...io.messages import count
from ...margins.basis import Conditions
from ...margins.context import Context
from ...margins.limits import ABOVE, BELOW
from .anomalies import Anomalies
from .kriging import Regressions
from .margins import Coefficients, NewMargins, fit_coefficients

# With fewer stations, nothing tells how a climate changes between them.
_FEWEST_STATIONS = 5
# The covariance is fitted to about this many values, in so many stretches of time.
_FITTED_VALUES, _STRETCHES = 200_000, 25
# Far outside the network: this many spacings from any station, or this share of the range of altitudes beyond it.
_FAR, _HIGH = 4.0, 0.25
# Values at new places that are drawn at a time, for one batch of members.
_PIECE_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Network:
    """What the training data tell of the places between their own.

    Attributes:
        model: The fitted model.
        points: (places, d) its coordinates.
        altitude: (places,) in metres; None where it is not used.
        coefficients: For each variable, how its margins vary.
        anomalies: For each variable, how its weather does.
    """

    model: StagedModel
    points: np.ndarray
    altitude: np.ndarray | None
    coefficients: tuple[tuple[Coefficients, ...], ...] = ()
    anomalies: tuple[Anomalies, ...] = ()

    @classmethod
    def fit(
        cls,
        model: StagedModel,
        points: np.ndarray,
        altitude: np.ndarray | None,
        members: Sequence[tuple[np.ndarray, Context]],
    ) -> "Network":
        """Learn from training members, each a table (times, places[, variables]) with its context."""
        if (fewest := min(len(np.unique(points[own.sites], axis=0)) for own in model.variables)) < _FEWEST_STATIONS:
            raise ValueError(
                f"the model has {count(fewest, 'place')}, and new places need at least {_FEWEST_STATIONS} to learn "
                "from; fit it to more stations"
            )
        network, parts, follows = cls(model, points, altitude), [], []
        length = len(members[0][0])
        rows = min(max(_FITTED_VALUES // (len(points) * _STRETCHES), 2), length)
        stretches = [(member, start) for member in range(len(members)) for start in range(0, length - rows + 1, rows)]
        for index in np.unique(np.linspace(0, len(stretches) - 1, _STRETCHES).round().astype(int)):
            member, start = stretches[index]
            table, context = members[member]
            assert context.calendar is not None
            conditions = model.domain.conditions(context.window(start, start + rows))
            parts.append(network.scores(table[start : start + rows], conditions))
            follows.append(~context.calendar.opens(start, start + rows) & (np.arange(rows) > 0))
        features = [network.features(points, altitude)[variable.sites] for variable in model.variables]
        scores = (np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))
        anomalies = (
            Anomalies.fit(own, low, high, np.concatenate(follows))
            for own, (low, high) in zip(features, scores, strict=True)
        )
        coefficients = map(fit_coefficients, model.variables, features)
        return replace(network, coefficients=tuple(coefficients), anomalies=tuple(anomalies))

    @property
    def spacing(self) -> float:
        """The usual distance between stations. That to the third nearest is not misled by pairs."""
        distinct = np.unique(self.points, axis=0)
        return float(np.median(KDTree(distinct).query(distinct, k=4)[0][:, -1])) / 1.5

    def features(self, points: np.ndarray, altitude: np.ndarray | None) -> np.ndarray:
        """Coordinates in spacings from the network's centre and, last, the standardised altitude or 0."""
        height = np.zeros(len(points))
        if altitude is not None and self.altitude is not None:
            height = (altitude - self.altitude.mean()) / (self.altitude.std() or np.inf)
        return np.column_stack([(points - self.points.mean(axis=0)) / self.spacing, height])

    def scores(self, table: np.ndarray, conditions: Conditions) -> list[np.ndarray]:
        """For each variable, the lowest and the highest normal score (2, sites, times) that a table allows."""
        fields = torch.from_numpy(table.reshape(1, len(table), len(self.points), -1).astype(np.float64))
        values, _ = self.model.standardize(fields, conditions)
        return [_score_range(*pair, conditions) for pair in zip(self.model.variables, values, strict=True)]

    def at(self, points: np.ndarray, altitude: np.ndarray | None) -> "NewPlaces":
        """Prepare to draw at these places, with a warning if they lie far outside the network."""
        self._warn_if_far(points, altitude)
        features, stations = self.features(points, altitude), self.features(self.points, self.altitude)
        order = maximin_order(features)
        new, variables = features[order], self.model.variables
        margins = (
            NewMargins.of(v, own, stations[v.sites], new) for v, own in zip(variables, self.coefficients, strict=True)
        )
        regressions = (
            own.kernel.given(stations[v.sites], new) for v, own in zip(variables, self.anomalies, strict=True)
        )
        return NewPlaces(self, np.argsort(order), tuple(margins), tuple(regressions))

    def _warn_if_far(self, points: np.ndarray, altitude: np.ndarray | None) -> None:
        remedy = "their climate is extrapolated, so mask them or add stations"
        apart = KDTree(self.points).query(points)[0] / self.spacing
        if (far := apart > _FAR).any():
            warn(
                f"{far.sum():,} of {count(len(far), 'new place')} lie far outside the network, up to {apart.max():.0f} "
                f"times its spacing from any station; {remedy}"
            )
        if altitude is not None and self.altitude is not None:
            low, high = self.altitude.min(), self.altitude.max()
            if (far := np.maximum(low - altitude, altitude - high) > _HIGH * (high - low)).any():
                warn(
                    f"{far.sum():,} of {count(len(far), 'new place')} lie far outside the network's altitudes of "
                    f"{low:g} to {high:g} m; {remedy}"
                )


@dataclass(frozen=True, eq=False)
class NewPlaces:
    """Places to draw at. `rank` gives each one's position in the order in which they are drawn."""

    network: Network
    rank: np.ndarray
    margins: tuple[NewMargins, ...]
    regressions: tuple[Regressions, ...]

    def extend(
        self, pieces: Iterable[np.ndarray], contexts: Sequence[Context], seeds: Sequence[Sequence[int]]
    ) -> Iterator[np.ndarray]:
        """Turn consecutive pieces (members, times, places[, variables]) of draws into pieces at the new places."""
        members, start = [_Member(self, seed) for seed in seeds], 0
        length = max(_PIECE_VALUES // (len(members) * len(self.rank) * len(self.margins)), 1)
        for whole in pieces:
            for piece in np.split(whole, range(length, whole.shape[1], length), axis=1):
                windows = (own.window(start, start + piece.shape[1]) for own in contexts)
                tables = [own.extend(table, window) for own, table, window in zip(members, piece, windows, strict=True)]
                yield np.stack(tables).reshape(*piece.shape[:2], -1, *piece.shape[3:]).astype(piece.dtype)
                start += piece.shape[1]


class _Member:
    """One member's margins at the new places, and its noise as time goes on."""

    def __init__(self, places: NewPlaces, seed: Sequence[int]) -> None:
        rng, number = np.random.default_rng(seed), len(places.margins)
        self.places, self.generators = places, [rng.spawn(2) for _ in range(number)]
        self.model = replace(places.network.model, variables=tuple(own.draw(rng) for own in places.margins))
        self.noise = rng.standard_normal((number, len(places.rank)))

    def extend(self, table: np.ndarray, context: Context) -> np.ndarray:
        network, values, conditions = self.places.network, [], self.model.domain.conditions(context)
        for number, (low, high) in enumerate(network.scores(table, conditions)):
            anomalies, (hiding, drawing) = network.anomalies[number], self.generators[number]
            normals = drawing.standard_normal((len(table), len(self.places.rank))).T
            scores, self.noise[number] = anomalies.extend(
                self.places.regressions[number], anomalies.complete(low, high, hiding), normals, self.noise[number]
            )
            variable, z = self.model.variables[number], torch.from_numpy(scores.T.copy())[None]
            values.append(Values(*_chances(variable).split(z)) if variable.margin.has_atom else Values(z, None))
        fields = self.model.to_data(values, conditions)[0].unbind(-1)
        seen = [own.margin.link.limits.clamp(field) for own, field in zip(self.model.variables, fields, strict=True)]
        return torch.stack(seen, dim=-1).numpy()[:, self.places.rank]


def _chances(variable: Variable) -> Chances:
    return Chances(*torch.from_numpy(variable.shares).log())


def _score_range(variable: Variable, values: Values, conditions: Conditions) -> np.ndarray:
    u, kinds = values
    low = high = u[0].numpy()
    if kinds is not None:
        score, kind = _chances(variable).merge(u, kinds)[0].numpy(), kinds[0].numpy()
        # A score at an atom stays a little short of its end, so that a copy of the station is at the atom too.
        first, last = ndtri(variable.shares[0]) - 1e-6, 1e-6 - ndtri(variable.shares[2])
        low = np.select([kind == BELOW, kind == ABOVE], [-np.inf, last], score)
        high = np.select([kind == BELOW, kind == ABOVE], [first, np.inf], score)
    unknown = ~np.isfinite(u[0].numpy())
    if variable.margin.schedule is not None:
        unknown |= ~np.isnan(variable.margin.schedule(conditions))
    return np.stack([np.where(unknown, -np.inf, low).T, np.where(unknown, np.inf, high).T])
