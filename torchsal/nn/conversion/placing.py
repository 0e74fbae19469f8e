"""Put a model's layers on a substrate."""

from torch import nn

from torchsal.hardware.placement import Placed, Placement
from torchsal.hardware.substrate import Substrate, place
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Target, every_layer, require_layers, roots_of


@place.register(nn.Module)
@place.register(list)
@place.register(tuple)
@place.register(dict)
def place_layers(target: Target, substrate: Substrate) -> None:
    """A module with a ``check_substrate`` method may refuse first, and nothing then changes."""
    roots, layers = [root for _, root in roots_of(target)], every_layer(target).values()
    modules = dict.fromkeys(module for root in roots for module in root.modules())
    networks = [x for x in modules if isinstance(x, Placed) and not isinstance(x, ReciprocalLayer)]
    if not networks:
        require_layers(target)
    for root in roots:
        _check(root, substrate)
    for layer in layers:
        layer.ensure_feedback()
    parts: list[Placed] = [*layers, *networks]
    for number, part in enumerate(parts):
        part.place(None if substrate.is_ideal else Placement(substrate, number, part.layout))
    for layer in layers:
        layer.place(layer.acting_layer().placement)


def _check(module: nn.Module, substrate: Substrate) -> None:
    """A module that has a say speaks for its parts too."""
    if callable(check := getattr(module, "check_substrate", None)):
        check(substrate)
        return
    for child in module.children():
        _check(child, substrate)
