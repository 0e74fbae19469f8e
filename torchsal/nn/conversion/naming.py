"""A model's parameters, under the names by which an observer reports on them."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

from torch import Tensor, nn

from torchsal.nn.conversion.survey import Site, sites_of
from torchsal.nn.layers.computed import sources_of
from torchsal.nn.layers.finding import every_layer


class Weights:
    """All of a model's parameters that a product might multiply by.

    Args:
        model: The model.
        path: Its name within a larger model, with which each name then begins.

    Attributes:
        names: The name of each layer.
        sites: The places of each W, under the name of the layer that holds its B, or else its own.
        vectors: The names of the parameters that have no B because of their shape.
        data: Those names, and the names of the weights that look like data.
    """

    def __init__(self, model: nn.Module, path: str = "") -> None:
        self.names: dict[Any, str] = {x: name for name, x in every_layer({path: model}).items()}
        self.sites: dict[str, list[Site]] = {}
        sites = list(sites_of(model, path))
        routed = [site for site in reversed(sites) if site.layer and site.sources]
        held = {id(site.sources[0]): self.names.get(site.layer) for site in routed}
        for site in sites:
            name = self.names.get(site.layer.acting_layer()) if site.layer else None
            if name is None and site.sources:
                name = held.setdefault(id(site.sources[0]), site.layer_name)
            self.sites.setdefault(name or site.layer_name, []).append(site)
        data = [name for name, own in self.sites.items() if all(x.looks_like_data for x in own)]

        known = {id(source) for _, source in self.sources()}
        vectors = {
            f"{at}.{name}".lstrip("."): [Site(at, module, name, [parameter])]
            for at, module in model.named_modules(prefix=path)
            for name, parameter in module.named_parameters(recurse=False)
            if id(parameter) not in known
        }
        self.vectors = frozenset(vectors.keys() - self.sites.keys())
        self.sites = self.sites | {name: vectors[name] for name in vectors if name in self.vectors}
        self.data = self.vectors.union(data)

    def sources(self) -> Iterator[tuple[str, Tensor]]:
        """Yield each parameter, with the name of the weight that it is or goes into."""
        for name, sites in self.sites.items():
            for source in chain.from_iterable(site.sources for site in sites):
                yield name, source

    def names_of(self, parameter: Tensor) -> Iterator[str]:
        """Yield the names of the weights that a parameter goes into now. FSDP swaps them."""
        for name, sites in self.sites.items():
            if any(x is parameter for site in sites for x in sources_of(site.module, site.name)):
                yield name

    def can_fill(self, name: str, size: int) -> bool:
        """Tell whether this is a vector that fills a matrix of this size without being repeated."""
        return name in self.vectors and self.sites[name][0].sources[0].numel() >= size

    def layer(self, name: str) -> Any:
        """Return the layer that holds the B of the weight with this name, or ``None``."""
        return next((site.layer.acting_layer() for site in self.sites[name] if site.layer), None)
