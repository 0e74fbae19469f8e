"""What the data modules of labelled samples share: the holdout, and the record of their files."""

import sys
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_only

from torchsal.checks import whole_number

from ...migrations import change_of_reading
from ..base import SeededData, tell
from ..findings import counted, listed
from .layout import Layout


class LabelledData(SeededData):
    """Records its files in checkpoints, and refuses one that it cannot score honestly."""

    def __init__(self, batch_size: int, holdout: int) -> None:
        super().__init__(batch_size)
        self.holdout = whole_number("--data.holdout", holdout, minimum=0)
        #: The state that was last loaded, or nothing in a new run.
        self.restored: Mapping[str, Any] = {}

    @cached_property
    def layout(self) -> Layout | None:
        """The files of each class and split, or None for a public data set in its own format."""
        return self.read_layout()

    @property
    def digest(self) -> str | None:
        """A hash by which a report tells data apart."""
        return self.layout.digest if self.layout else None

    @property
    def has_deep_images(self) -> bool:
        return False

    def read_layout(self) -> Layout | None:
        raise NotImplementedError

    def change_of_reading(self, state: Mapping[str, Any]) -> str | None:
        """Say how the release that wrote ``state`` has read this folder differently, if it has."""
        return change_of_reading(state, self.layout, self.has_deep_images) if self.layout else None

    def check_holdout(self, count: int, noun: str) -> None:
        """Refuse a holdout that leaves fewer than two of ``count`` to train on."""
        if count - self.holdout < 2:
            raise ValueError(
                f"--data.holdout {self.holdout} leaves too few of the {count:,} training {noun}s."
                if self.holdout
                else f"Training needs at least two {noun}s, but there is only {count}."
            )
        if self.holdout:
            tell(f"  {self.holdout:,} of the training {noun}s are set aside for validation.")

    def state_dict(self) -> dict[str, Any]:
        if self.layout is None:
            return super().state_dict()
        files = {"classes": self.layout.names, "digest": self.digest, "marks": self._trained}
        return super().state_dict() | files

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if self.layout and not self.has_loaded(state_dict):
            self._compare(self.layout, state_dict)
        self.restored = state_dict
        vars(self).pop("_trained", None)

    def has_loaded(self, state: Mapping[str, Any]) -> bool:
        """Whether this state was loaded last. The command line and Lightning both load it."""
        return {**state, "marks": None} == {**self.restored, "marks": None}

    @cached_property
    def _trained(self) -> torch.Tensor:
        """The marks of all files that this run, or one that it goes on from, has trained on."""
        assert self.layout
        if "marks" in self.restored and self.restored["digest"] == self.digest:
            return self.restored["marks"]
        # A file that the owner has put into two splits is no sign of a change.
        own = np.setdiff1d(self.layout.marks("train"), self.layout.marks("val", "test"))
        return torch.from_numpy(np.union1d(own, self.restored.get("marks", own)))

    def _compare(self, layout: Layout, state: Mapping[str, Any]) -> None:
        if state.get("classes", layout.names) != layout.names:
            raise ValueError(
                f"The checkpoint knows the classes {listed(state['classes'], 20)}, but "
                f"{layout.root} is read as {listed(layout.names, 20)}. Give it the same class "
                "folders, or start a new run."
            )
        if cause := self.change_of_reading(state):
            raise ValueError(
                f"{layout.root} is not read as it was when this checkpoint was trained: {cause}. "
                "Start a new run, or use the release of torchsal that trained it."
            )
        if state.get("digest", layout.digest) == layout.digest:
            return
        if seen := int(np.isin(layout.marks("val", "test"), state["marks"].cpu()).sum()):
            cause = f"It has trained on {counted(seen, 'file')} that would now be held out"
        elif self.holdout:
            cause = "Its held-out files were chosen by position, so it may have trained on today's"
        if cause:
            raise ValueError(
                f"The files in {layout.root} have changed since this checkpoint was trained. "
                f"{cause}. Restore the folder, or start a new run."
            )
        warning = f"The files in {layout.root} are not those that this checkpoint was trained with."
        rank_zero_only(print)(f"torchsal: warning: {warning}", file=sys.stderr, flush=True)
