"""Warn once if neurons stay silent or saturated, since nothing after them can learn."""

import warnings

import torch
from torch import Tensor, nn

from torchsal.nn.routing.functional import is_transforming

# As shares of the highest possible rate.
_SILENT, _SATURATED = 1e-4, 0.95
# Fewer steps, or fewer chances to fire, prove nothing.
_FEWEST_STEPS, _FEWEST_CHANCES = 10, 1000
# A check costs a pass over the spikes, and on an accelerator a wait.
_CALLS_BETWEEN_CHECKS = 200


class ActivityMonitor(nn.Module):
    """A module that warns if its neurons stay silent or saturated.

    What it records is no part of the ``state_dict``, and changes no result.
    """

    #: What to do about silence, and about saturation.
    remedies: tuple[str, str] = (
        "Scale its input or weights up, or lower the threshold.",
        "Standardise the data, scale its input or weights down, or raise the threshold.",
    )
    #: The calls until the next check, and the steps and chances to fire since the neurons were
    #: first found silent or saturated.
    _record: tuple[float, int, int] = 0, 0, 0

    def watch(self, given: Tensor, spikes: Tensor) -> Tensor:
        """Check the firing rate on some calls, and warn once if it stays at either extreme.

        Args:
            given: The neurons' input, ``(time, batch, *)``.
            spikes: Their spikes, of the same shape.

        Returns:
            ``spikes``, unchanged.
        """
        if torch.compiler.is_compiling():
            return spikes
        if wait := self._record[0]:
            vars(self)["_record"] = wait - 1, 0, 0
        elif spikes.numel() and not spikes.is_meta and not is_transforming():
            vars(self)["_record"] = self._check_activity(given.detach(), spikes.detach())
        return spikes

    def stop_watching(self) -> None:
        """Never warn that these neurons are silent or saturated."""
        vars(self)["_record"] = torch.inf, 0, 0

    def _shortest_interval(self) -> int:
        """Return the fewest steps from one spike to the next, which sets the highest rate."""
        return 1

    def _check_activity(self, given: Tensor, spikes: Tensor) -> tuple[float, int, int]:
        """Judge one sequence, and return the new ``_record``.

        Neurons at a normal rate are left alone for many calls. Otherwise the evidence is summed
        over calls until it suffices for the warning, after which no check is made again.
        """
        (_, steps, chances), tau_ref = self._record, self._shortest_interval()
        # Input may take a step or two to arrive.
        later = spikes[min(2, len(spikes) - 1) :]
        share = float(later.mean(dtype=torch.float32)) * tau_ref
        top = len(later) // tau_ref * tau_ref / len(later) if len(later) >= 4 * tau_ref else 1
        if not (share < _SILENT or share > _SATURATED * top):
            return _CALLS_BETWEEN_CHECKS, 0, 0
        first = given[0, :1] if given.ndim > 2 else given[0]
        if given.abs().max() < 1 and (given == first).all():  # a bias alone, with no data
            return 0, steps, chances
        steps, chances = steps + len(spikes), chances + spikes.numel() // tau_ref
        if steps < _FEWEST_STEPS or chances < _FEWEST_CHANCES:
            return 0, steps, chances
        low, high = map(float, given.aminmax())
        warnings.warn(
            f"A spiking layer of {type(self).__name__} neurons of shape {tuple(spikes.shape[2:])} "
            f"stays {'silent' if share < _SILENT else 'saturated'} on input from {low:.3g} to "
            f"{high:.3g}, so it passes nothing on. {self.remedies[share >= _SILENT]}",
            stacklevel=1,
        )
        return torch.inf, 0, 0
