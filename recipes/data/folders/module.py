"""What the data modules that read people's folders share, above all towards checkpoints."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar

from lightning.pytorch.utilities import rank_zero_only

from ...migrations import has_former_layout, is_split_by_position
from ..findings import counted, listed
from ..seeded import SeededData
from .layout import Layout, LayoutError

_Value = TypeVar("_Value")


class assignable_property(cached_property[_Value]):
    """A property that is computed on each use, until a program assigns a value in its place."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else self.func(instance)


class FolderData(SeededData):
    """Records its files in checkpoints, and says when a checkpoint has seen others.

    A checkpoint goes on with the files and splits as they were found when it was trained.
    """

    splits: dict[str, Any]
    holdout: int
    #: The state that was last restored. The command line and Lightning both restore it.
    _restored: Mapping[str, Any] | None = None
    _keeps_former_layout = _is_split_by_position = False
    #: The marks of the files that a loaded checkpoint has trained on.
    _trained: frozenset[str] = frozenset()

    @cached_property
    def layout(self) -> Layout | None:
        """The files of each class and split, or None for a public data set in its own format."""
        return self.read_layout()

    @property
    def digest(self) -> str | None:
        """A hash by which a report tells folders of files apart, or None for other data."""
        return self.layout.digest if self.layout else None

    def reads_as_formerly(self) -> bool:
        """Tell whether releases that recorded no digest would have read the same data here."""
        former = self.read_former_layout() if self.layout else None
        return former is None or (former == self.layout and not self.changes_within_files(former))

    def read_layout(self) -> Layout | None:
        """Find the files."""
        raise NotImplementedError

    def read_former_layout(self) -> Layout | None:
        """Find the files as they were found before checkpoints recorded them."""
        raise NotImplementedError

    def changes_within_files(self, former: Layout) -> list[str]:
        """Say how the contents of these files are now read differently."""
        return []

    def fit_checkpoint(self, state: Mapping[str, Any], former: Layout | None) -> None:
        """Take from a checkpoint whatever else its model depends on."""

    def state_dict(self) -> dict[str, Any]:
        if self.layout is None:
            return super().state_dict()
        marks = self.layout.marks
        # A file that the owner has put into two splits is no sign of a change.
        trained = self._trained | marks["train"] - marks["test"] - marks.get("val", set())
        return super().state_dict() | {
            "classes": self.layout.names,
            "digest": self.layout.digest,
            "trained": " ".join(sorted(trained)),
            "former_layout": self._keeps_former_layout,
            "split_by_position": self._is_split_by_position,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if state_dict == self._restored:
            return
        was_set_up = bool(self.splits)
        former = self.read_former_layout() if has_former_layout(state_dict) else None
        if is_split_by_position(state_dict):
            self._split_by_position()
        present = self._choose_layout(former) if former else None
        if (layout := self.layout) is None:
            return
        if state_dict.get("classes", layout.names) != layout.names:
            raise ValueError(
                f"The checkpoint knows the classes {state_dict['classes']}, but {layout.root} has "
                f"{layout.names}. Give it the same class folders."
            )
        self.fit_checkpoint(state_dict, former)
        if former and present:
            _warn(_change_of_reading(present, former, self.changes_within_files(former)))
        self._trained = frozenset(state_dict.get("trained", "").split())
        if state_dict.get("digest", layout.digest) != layout.digest:
            self._refuse_testing_on_trained_files(layout)
            _warn(
                f"The files in {layout.root} are not those that this checkpoint was trained with."
            )
        if was_set_up and not self.splits:
            self.setup("fit")
        self._restored = dict(state_dict)

    def _split_by_position(self) -> None:
        with suppress(
            LayoutError
        ):  # Then the former reading applies, or its error is raised later.
            if self.layout and self.layout.is_split_by_name:
                self.layout, self.splits = self.layout.split_by_position(), {}
                self._is_split_by_position = True

    def _refuse_testing_on_trained_files(self, layout: Layout) -> None:
        held_out = layout.marks["test"] | layout.marks.get("val", set())
        if seen := len(held_out & self._trained):
            cause = f"It has trained on {counted(seen, 'file')} that would now be held out"
        elif self._is_split_by_position or self.holdout:
            cause = "Its held-out files were chosen by position, so it may have trained on today's"
        else:
            return
        raise ValueError(
            f"The files in {layout.root} have changed since this checkpoint was trained. {cause}. "
            "Restore the folder, or start a new run."
        )

    def _choose_layout(self, former: Layout) -> Layout | LayoutError | None:
        """Go back to ``former`` if today's layout differs, and return today's."""
        present: Layout | LayoutError | None
        try:
            present = self.read_layout() if self._keeps_former_layout else self.layout
        except LayoutError as error:
            present = error
        if present != former:
            self.layout, self.splits, self._keeps_former_layout = former, {}, True
        return present


@rank_zero_only
def _warn(message: str | None) -> None:
    if message:
        print(f"torchsal: warning: {message}", file=sys.stderr, flush=True)


def _change_of_reading(
    present: Layout | LayoutError, former: Layout, changes: Sequence[str]
) -> str | None:
    """Return None if the layouts are equal, and there are no ``changes`` within the files."""
    result = "Its scores are not comparable with the earlier ones"
    if not isinstance(present, Layout) or present.names != former.names:
        now = f"has {listed(present.names)}" if isinstance(present, Layout) else "is refused"
        changes = [f"it had the classes {listed(former.names)}, and now {now}", *changes]
    elif present != former:
        changes = [f"it had {former.counts} files, and now has {present.counts}", *changes]
    if present != former:
        result = "This run keeps the earlier classes and splits, on which the model was trained"
    if not changes:
        return None
    return (
        f"The reading has changed since this checkpoint was trained on {former.root}: "
        f"{'; '.join(changes)}. {result}. Start a new run to learn from the folder as it is read "
        "now."
    )
