"""A conflict, as the user sees it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from proxform.arrays import Array
from proxform.reductions.wording import entries_of, printable


class Conflict(Mapping[Any, Array]):
    """Entries of constraints that cannot hold together: a mapping from each constraint to a mask of them.

    `irreducible` says whether it was shown that the rest can hold once any one entry is dropped.
    """

    def __init__(
        self,
        masks: Sequence[tuple[Any, Array]],
        names: Sequence[str],
        given: Sequence[str],
        irreducible: bool,
    ) -> None:
        self._masks, self._names, self._given, self.irreducible = (
            list(masks),
            list(names),
            list(given),
            irreducible,
        )

    def __getitem__(self, constraint: Any) -> Array:
        for own, mask in self._masks:
            if own is constraint:
                return mask
        raise KeyError(constraint)

    def __iter__(self) -> Iterator[Any]:
        return (constraint for constraint, _ in self._masks)

    def __len__(self) -> int:
        return len(self._masks)

    def __repr__(self) -> str:
        lines = [entries_of(name, mask) for name, (_, mask) in zip(self._names, self._masks)]
        lines += [
            f"the {'domain of' if name == 'the objective' else 'attributes of'} {name}"
            for name in self._given
        ]
        doubt = "" if self.irreducible else " (not reduced to the end, so some may not be needed)"
        return printable("\n  ".join([f"These cannot hold together{doubt}:", *lines]))


class Conflicts(list[Conflict]):
    """`complete` says whether the model was shown to be feasible without the entries of these conflicts."""

    complete = True

    def __repr__(self) -> str:
        ending = [] if self.complete else ["The search did not finish, so there may be more conflicts."]
        return "\n".join([*map(repr, self), *ending]) or "No conflicts: the constraints can be met."

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(repr(self))
