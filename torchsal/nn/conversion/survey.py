"""Which modules ``convert`` is to take, which weights they have, and which of those can get a B."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchsal.compat import forward_hooks, has_packed_recurrent_weights, own_parameters
from torchsal.nn.conversion.classes import written_class
from torchsal.nn.layers import computed
from torchsal.nn.layers.attention import InputProjection
from torchsal.nn.layers.bare import LAYERS, TABLES
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import every_layer, unrouted_parameters, weight_name
from torchsal.nn.layers.loading import is_one_head
from torchsal.nn.layers.owners import routed_names
from torchsal.nn.layers.sharding import is_sharded, local_part
from torchsal.nn.routing.tensors import RoutedParameter

Pattern: TypeAlias = str | type[nn.Module] | nn.Module
Patterns: TypeAlias = Pattern | Iterable[Pattern] | None

_NORMS = (nn.LayerNorm, nn.RMSNorm)
_NAMES_SHOWN, _GROUPS_SHOWN = 3, 12


class Site(NamedTuple):
    """A weight, and the module that has it."""

    path: str
    module: nn.Module
    name: str
    #: The parameter, or those that it is computed from. None for a quantised weight.
    sources: list[nn.Parameter]

    @property
    def layer_name(self) -> str:
        """The weight's name in reports."""
        return weight_name(self.path, self.name)

    @property
    def is_table(self) -> bool:
        """Whether its module looks rows up, so that no error may ever cross it."""
        return isinstance(self.module, TABLES)

    @property
    def layer(self) -> ReciprocalLayer | None:
        """What holds its B."""
        if isinstance(self.module, ReciprocalLayer) and self.name == "weight":
            return self.module
        for child in self.module.children():
            if isinstance(child, InputProjection) and child.home[1] == self.name:
                return child
        holder = routed_names(self.module).get(self.name)
        return holder if isinstance(holder, ReciprocalLayer) else None

    @property
    def obstacle(self) -> str | None:
        """Why it cannot have a B, with the remedy if there is one."""
        if isinstance(self.module, torch.jit.ScriptModule):
            return "TorchScript; convert the original module"
        if any(map(is_lazy, self.sources)):
            return "lazy; run one batch, then convert again"
        if not self.sources or not all(map(_holds_real_numbers, self.sources)):
            return "quantised or complex"
        if any(each.layout != torch.strided for each in self.sources):
            return "sparse; use a dense weight with a mask"
        return None


def excluded(model: nn.Module, exclude: Patterns) -> set[nn.Module]:
    """Return the modules that are in, or inside, an excluded module."""
    return set() if exclude is None else _matches(model, "exclude", exclude)


def select(model: nn.Module, include: Patterns, exclude: Patterns) -> set[nn.Module]:
    """Return the modules that are in, or inside, an included module and in no excluded one."""
    chosen = set(model.modules()) if include is None else _matches(model, "include", include)
    chosen -= excluded(model, exclude)
    for name, module in model.named_modules():
        is_attention = isinstance(module, nn.MultiheadAttention)
        if is_attention and (module in chosen) != (module.out_proj in chosen):
            raise ValueError(
                f"The attention {name or 'layer'!r} is converted as a whole, but include or "
                "exclude separates it from its out_proj. Name the attention itself."
            )
    return chosen


def _matches(model: nn.Module, argument: str, patterns: Patterns) -> set[nn.Module]:
    if isinstance(patterns, str | nn.Module) or not isinstance(patterns, Iterable):
        patterns = [patterns]  # type: ignore[list-item]
    named = list(model.named_modules(remove_duplicate=False))
    inner = {module.out_proj for _, module in named if isinstance(module, nn.MultiheadAttention)}
    matches: set[nn.Module] = set()
    for pattern in patterns:
        if isinstance(pattern, str):
            found = [m for name, m in named if name == pattern or fnmatchcase(name, pattern)]
        elif isinstance(pattern, type):
            found = [m for _, m in named if isinstance(m, pattern) and m not in inner]
        elif isinstance(pattern, nn.Module):
            found = [m for _, m in named if m is pattern]
        else:
            raise TypeError(
                f"{argument} takes names, patterns such as 'features.*', module classes or "
                f"modules, but got {type(pattern).__name__}."
            )
        if not found:
            names = [name for name, module in named if name and own_parameters(module)]
            raise ValueError(
                f"{argument}={pattern!r} matches no module, so nothing was converted. Names are "
                f"those of model.named_modules(), such as {names[:8]}."
            )
        matches.update(inside for module in found for inside in module.modules())
    return matches


def has_own_code(model: nn.Module) -> bool:
    """Tell whether any code runs in a model besides that of torch.nn and torchsal."""
    return any(is_custom(module) or any(forward_hooks(module)) for module in model.modules())


def is_custom(module: nn.Module) -> bool:
    """Tell whether the user or another package has written the code that uses a module's parts."""
    kind = written_class(module)
    is_container = kind is nn.Module or isinstance(module, nn.ParameterList | nn.ParameterDict)
    is_stock = kind.__module__.startswith(("torch.nn.", "torchsal."))
    return is_container or not is_stock or "forward" in vars(module)


def sites_of(model: nn.Module) -> Iterator[Site]:
    """Yield every weight of each module, once for each module that has it."""
    inside: set[nn.Module] = set()
    for path, module in model.named_modules():
        has_none = isinstance(module, _NORMS) or getattr(module, "holds_no_weights", False)
        if module in inside or has_none:
            continue
        if _is_quantised(module):
            inside.update(module.modules())
            if "Embedding" not in type(module).__name__:
                yield Site(path, module, "weight", [])
            continue
        steps = computed.parametrisations_of(module)
        inside.update(part for each in steps.values() for part in each.modules())
        for name, sources in _sources_by_name(module).items():
            if any(_may_be_a_weight(module, name, each) for each in sources):
                yield Site(path, module, name, sources)


def _sources_by_name(module: nn.Module) -> dict[str, list[nn.Parameter]]:
    """Return a module's own tensors, with computed ones in place of the parameters behind them."""
    own = own_parameters(module)
    names = *computed.parametrisations_of(module), *computed.hooked_weights(module)
    made = {
        x: computed.sources_of(module, x) for x in (*names, *routed_names(module)) if x not in own
    }
    used = {each for sources in made.values() for each in sources}
    return {name: [x] for name, x in own.items() if x is not None and x not in used} | made


def parameters_of(sites: Iterable[Site]) -> set[Tensor]:
    """Return the parameters that these weights are, or are computed from."""
    return {each for site in sites for each in site.sources}


def vectors_in(modules: Iterable[nn.Module], sites: Iterable[Site]) -> list[tuple[nn.Module, str]]:
    """Return where custom modules have parameters that get no B because of their shape."""
    weights = parameters_of(sites)
    return [
        (module, name)
        for module in modules
        if is_custom(module) and not isinstance(module, torch.jit.ScriptModule)
        for name, each in own_parameters(module).items()
        if each is not None and each not in weights
        if _holds_real_numbers(each) and each.numel() > 1
    ]


def _holds_real_numbers(parameter: Tensor) -> bool:
    if is_sharded(parameter):
        return type(local_part(parameter)) is Tensor and parameter.is_floating_point()
    return type(parameter) in (nn.Parameter, RoutedParameter) and parameter.is_floating_point()


def _is_quantised(module: nn.Module) -> bool:
    is_packed = has_packed_recurrent_weights(module) or callable(getattr(type(module), "weight", 0))
    return type(module).__module__.startswith("torch.ao.") and is_packed


def _may_be_a_weight(module: nn.Module, name: str, parameter: Tensor) -> bool:
    if isinstance(module, LAYERS) and "weight" in name:  # torch's own names
        return is_lazy(parameter) or parameter.ndim > 1
    if is_lazy(parameter):  # Only in torch's own modules is it known to become a vector.
        return is_custom(module)
    if parameter.ndim < 2:
        return False
    # A matrix with one row or column may be a read-out. In more dimensions it is a scale.
    is_matrix = parameter.ndim == 2 or sum(size > 1 for size in parameter.shape) > 1
    return is_matrix or is_one_head(parameter)


class Weights:
    """All of a model's parameters that a product might multiply by.

    Attributes:
        names: The name of each layer, and of each other parameter that is traced.
        sites: The places of each W, under the name of the layer that holds its B, or else its own.
        vectors: The names of the parameters that have no B because of their shape.
        data: Those names, and the names of the tables.
    """

    def __init__(self, model: nn.Module) -> None:
        self.names: dict[Any, str] = {x: name for name, x in every_layer(model).items()}
        self.sites: dict[str, list[Site]] = {}
        sites = list(sites_of(model))
        routed = [site for site in reversed(sites) if site.layer and site.sources]
        held = {site.sources[0]: self.names.get(site.layer) for site in routed}
        for site in sites:
            name = self.names.get(site.layer.acting_layer()) if site.layer else None
            if name is None and site.sources:
                name = held.setdefault(site.sources[0], site.layer_name)
            self.sites.setdefault(name or site.layer_name, []).append(site)
        data = [name for name, own in self.sites.items() if all(x.is_table for x in own)]

        known = {source for _, source in self.sources()}
        vectors = {
            weight_name(at, name): [Site(at, module, name, [parameter])]
            for at, module in model.named_modules()
            for name, parameter in module.named_parameters(recurse=False)
            if parameter not in known and weight_name(at, name) not in self.sites
        }
        self.vectors = frozenset(vectors)
        self.sites |= vectors
        self.data = self.vectors.union(data)
        self.names |= {each: name for name, each in unrouted_parameters(model).items()}

    def sources(self) -> Iterator[tuple[str, Tensor]]:
        """Yield each parameter, with the name of the weight that it is or goes into."""
        for name, sites in self.sites.items():
            yield from ((name, source) for source in parameters_of(sites))

    def names_of(self, parameter: Tensor) -> Iterator[str]:
        """Yield the names of the weights that a parameter goes into now. FSDP swaps them."""
        for name, sites in self.sites.items():
            if parameter in {x for at in sites for x in computed.sources_of(at.module, at.name)}:
                yield name

    def layer(self, name: str) -> Any:
        """Return the layer that holds the B of the weight with this name, or ``None``."""
        return next((site.layer.acting_layer() for site in self.sites[name] if site.layer), None)


def listing(sites: Iterable[Site]) -> str:
    """A line for each class of module, with its first few names."""
    groups: dict[str, dict[str, None]] = defaultdict(dict)
    for site in sites:
        reason = f" ({site.obstacle})" if site.obstacle else ""
        groups[type(site.module).__name__ + reason][site.path or site.layer_name] = None
    lines = [f"\n  {kind}: {few_of(list(paths))}" for kind, paths in groups.items()]
    rest = len(lines) - _GROUPS_SHOWN
    return "".join(lines[:_GROUPS_SHOWN]) + (f"\n  and {rest} more classes" if rest > 0 else "")


def few_of(names: list[str]) -> str:
    """Return the first few names as a text, with the number of the others."""
    rest = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")
