"""The choices within the default method, and where each applies."""

import math
from dataclasses import asdict, dataclass
from numbers import Real

from ..autoregression.checks import check_choice
from ..geometry import Structure
from ..geometry.stencils import has_even_steps, repeats_each_frame

_UNUSED = {"auto": (), "gaussian": ("shrink",), "paper": ("share", "shrink", "pool", "neighbors")}
_NEEDS_FRAMES = "needs the same places at two or more increasing times along the first axis"


def is_one_field(method: str, structure: Structure, num_members: int) -> bool:
    """Whether the Gaussian baseline is asked of a single field at a single time."""
    return method == "gaussian" and num_members == 1 and (structure.time is None or structure.time.size == 1)


@dataclass(frozen=True)
class Options:
    """The user's settings, as `fit` describes them; `None` leaves the choice to the data."""

    share: bool | None = None
    shrink: bool | None = None
    pool: bool | None = None
    neighbors: str | None = None
    period: float | None = None

    def check(self, method: str, structure: Structure, num_members: int) -> None:
        """Refuse settings that are unknown, or that cannot hold for this method, structure and ensemble."""
        self.check_values(method)
        self._check_structure(method, structure, num_members)

    def check_values(self, method: str) -> None:
        """Refuse settings that are unknown, or no option of this method."""
        for name in ("share", "shrink", "pool"):
            check_choice(name, getattr(self, name), (None, True, False))
        check_choice("neighbors", self.neighbors, (None, "nearest", "resolution", "upstream"))
        if self.period is not None and not (isinstance(self.period, Real) and 0 < self.period < math.inf):
            raise ValueError(f"period is {self.period!r}; pass the length of the cycle in time steps.")
        for name in (name for name in _UNUSED[method] if asdict(self)[name] is not None):
            raise ValueError(f'{name} is no option of method="{method}"; leave it out, or use method="auto".')

    def _check_structure(self, method: str, structure: Structure, num_members: int) -> None:
        if method == "paper":
            return
        if (self.shrink or method == "gaussian") and structure.space is None:
            raise ValueError(
                "The Gaussian process needs coordinates; use build_structure, or pass Structure(space=...)."
            )
        if self.pool and not (structure.has_fixed_places and structure.shape[0] > 1):
            raise ValueError(f"pool=True {_NEEDS_FRAMES}; leave it out.")
        if self.neighbors in ("resolution", "upstream") and not repeats_each_frame(structure):
            raise ValueError(f'neighbors="{self.neighbors}" {_NEEDS_FRAMES}, and ordering="time"; leave it out.')
        if self.share and not self.can_share(structure):
            raise ValueError(
                f'share=True {_NEEDS_FRAMES}, even steps, ordering="time" and neighbors other than "nearest"; '
                "leave it out."
            )
        shares_time = self.can_share(structure) and self.share is not False and self.pool is not False
        if num_members == 1 and not (shares_time or is_one_field(method, structure, num_members)):
            raise ValueError(
                "One replicate is enough only when means and regressions are shared across time, which "
                f'{_NEEDS_FRAMES}, even steps and ordering="time"; pass more replicates, or cut the record into blocks.'
                + ' One spatial field is enough for method="gaussian".'
                * (structure.time is None)
            )

    def matches_resolution(self, structure: Structure) -> bool:
        """Whether the conditioning sets are rebuilt to match each point's resolution."""
        return self.neighbors != "nearest" and structure.num_neighbors > 0 and repeats_each_frame(structure)

    def can_share(self, structure: Structure) -> bool:
        """Whether a place's stencil is the same at all times."""
        return self.matches_resolution(structure) and has_even_steps(structure)
