"""Make every weight product of a model send its errors through B, and undo that."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any, TypeVar

import torch
from torch import nn
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from torchsal.compat import forward_hooks, own_parameters
from torchsal.nn.conversion import classes, first_step, survey
from torchsal.nn.conversion.selection import Patterns, select
from torchsal.nn.conversion.survey import Site
from torchsal.nn.layers import owners
from torchsal.nn.layers.attention import InputProjection, add_projections
from torchsal.nn.layers.bare import BareWeight, BareWeightOwner
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import every_layer
from torchsal.nn.layers.rule_hooks import remove_rule_hooks
from torchsal.nn.routing.usage import share_warnings

Model = TypeVar("Model", bound=nn.Module)

#: What other libraries' models need. Each is entered with the model and ``strict`` before
#: ``convert`` changes anything, and left once it is done.
AROUND_CONVERT: list[Callable[[nn.Module, bool], AbstractContextManager[None]]] = []
#: Each is called with a model that has been reverted.
AFTER_REVERT: list[Callable[[nn.Module], None]] = []

# Their inference fast paths stop at a parameter that is traced.
_FUSED = (nn.MultiheadAttention, nn.TransformerEncoderLayer)
# What a reciprocal layer may have gathered beside B, and a reverted one must not keep.
_LAYER_STATE = (
    *("sends_errors", "changes", "_warned", "leader", "copies_weight", "placement"),
    "latest_outputs",
    *("converted_as", "is_strict", "is_known_bypassed"),
)


def convert(
    model: Model, include: Patterns = None, exclude: Patterns = None, *, strict: bool = False
) -> Model:
    """Give each weight W of a model a random B, through which its errors then return.

    This works in place. Linear, convolutional and attention layers of ``torch.nn`` become
    reciprocal ones. Any other weight is routed in whichever product uses it. One warning names
    whatever cannot be routed, unless it was excluded. What shows only when the model runs is named
    in a warning during the first training step.

    Args:
        model: The model. Its modules and parameters stay the same objects.
        include: The modules to convert, with all that is inside them: a name, a pattern such as
            ``"features.*"``, a module class, a module, or a list of these. By default, all.
        exclude: The modules to leave on backpropagation, given in the same way. It wins over
            ``include``.
        strict: Whether to raise a ``ValueError`` in place of these warnings. If ``convert`` itself
            raises it, nothing has been changed.

    Returns:
        ``model``.

    Raises:
        TypeError: If ``model`` is no module, or an entry of ``include`` or ``exclude`` is of
            another kind.
        ValueError: If such an entry matches nothing, or with ``strict`` if a weight cannot be
            routed.

    Example:
        >>> model = nn.Sequential(nn.Linear(4, 3), nn.ReLU(), nn.Linear(3, 2))
        >>> [type(layer).__name__ for layer in convert(model, exclude="0")]
        ['Linear', 'ReLU', 'Reciprocal']
    """
    require_module("convert", model)
    with ExitStack() as stack:
        for around in AROUND_CONVERT:
            stack.enter_context(around(model, strict))
        _convert(model, include, exclude, strict)
    return model


def _convert(model: nn.Module, include: Patterns, exclude: Patterns, strict: bool) -> None:
    chosen, sites = select(model, include, exclude), list(survey.sites_of(model))
    # Without code of its own, a model uses each weight only in the module that has it.
    has_own_code = not all(map(_is_known, model.modules()))
    wanted = [site for site in sites if site.module in chosen and not site.layer]
    ready = [site for site in wanted if not site.obstacle]
    if not has_own_code:
        ready = [
            site for site in ready if not isinstance(site.module, nn.Embedding | nn.EmbeddingBag)
        ]
    # Before any change, so that the model stays whole where warnings are errors.
    _complain([site for site in wanted if site.obstacle], ready, model, strict)

    before, left = set(every_layer(model).values()), _left(sites, chosen)
    _convert_stock_layers(ready)
    # A weight that is shared with an excluded module stays as it is there.
    _route_by_operation([s for s in ready if not s.layer], sites, left)
    kept = [site for site in sites if left.isdisjoint(map(id, site.sources))]
    _trace_layers(model, kept, has_own_code)
    layers = every_layer(model).values()
    share_warnings(layer for layer in layers if layer not in before)
    for layer in layers:
        if layer.feedback.shape != layer.stored_weight().shape:  # as after resize_token_embeddings
            layer.reset_feedback()
    _remember_what_is_left(model, sites, chosen)
    _prepare_warnings(model, chosen, strict)


def revert(model: Model) -> Model:
    """Give a model its original modules and parameters back, in place.

    W stays. B, the substrate and any rule's hooks are dropped.

    Args:
        model: A converted model, or a part of one.

    Returns:
        ``model``.

    Raises:
        TypeError: If ``model`` is no module, or holds a subclass of a reciprocal layer that has no
            counterpart in ``torch.nn``. Nothing is changed then.

    Example:
        >>> type(revert(convert(nn.Linear(4, 3)))).__name__
        'Linear'
    """
    require_module("revert", model)
    if isinstance(model, InputProjection | BareWeight):
        raise TypeError(f"{model.label} is part of its module. Revert the module.")
    stock_classes = {}
    for name, module in model.named_modules():
        if isinstance(module, owners.WeightOwner) and not isinstance(module, InputProjection):
            stock = classes.own_class(module)
            while issubclass(stock, owners.WeightOwner):
                stock = classes.stock_class(stock) or _refuse_to_revert(name, module)
            stock_classes[module] = stock
    layers = set(every_layer(model).values())
    for layer in layers:
        if layer.watcher:
            layer.watcher.revert(layers)
    remove_rule_hooks(model.modules())
    first_step.close_interrupted(model.modules())
    first_step.disarm(model.modules())
    for module, stock in stock_classes.items():
        for bare in module.bare_weights() if isinstance(module, BareWeightOwner) else ():
            delattr(module, bare.key)
            _retire(bare)
        owners.unroute(module)
        if isinstance(module, ReciprocalLayer):
            del module.feedback
            for key in _LAYER_STATE:
                vars(module).pop(key, None)
        classes.set_class(module, stock)
    for each in list(model.modules()):
        vars(each).pop(survey.LEFT, None)
        if each in stock_classes and isinstance(each, nn.MultiheadAttention):
            _revert_projections(each)
    for after in AFTER_REVERT:
        after(model)
    return model


def require_module(function: str, model: object) -> None:
    """Raise a ``TypeError`` that names ``function`` unless ``model`` is a module."""
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"{function} takes an nn.Module, but got {type(model).__name__}. Pass the model "
            "itself, or wrap several in an nn.ModuleList."
        )


def _is_known(module: nn.Module) -> bool:
    is_stock = classes.own_class(module).__module__.startswith(("torch.nn.", "torchsal."))
    is_derived = "_derived_from" in vars(type(module)) and not isinstance(module, BareWeightOwner)
    has_hooks = any(forward_hooks(module)) or "forward" in vars(module)
    is_container = isinstance(module, nn.ParameterList | nn.ParameterDict)
    return is_stock and not (is_derived or has_hooks or is_container or type(module) is nn.Module)


def _complain(stuck: list[Site], ready: list[Site], model: nn.Module, strict: bool) -> None:
    if stuck := [site for site in stuck if not site.looks_like_data]:
        message = (
            f"These modules stay on backpropagation:{survey.listing(stuck)}\nPass them as exclude= "
            "to accept that. torchsal.audit(model, example) shows the path that errors really take."
        )
    elif not ready and not every_layer(model):
        message = (
            "convert found no weights to convert, so the model stays on backpropagation. Check the "
            "model, include and exclude."
        )
    else:
        return
    if strict:
        raise ValueError(f"Nothing was converted, since strict=True. {message}")
    warnings.warn(message, stacklevel=4)


def _left(sites: Sequence[Site], chosen: set[nn.Module]) -> set[int]:
    """The parameters, by id, of the layers that are to stay on backpropagation."""
    left = [site for site in sites if site.module not in chosen and not site.layer]
    return {id(each) for site in left if not site.looks_like_data for each in site.sources}


def _convert_stock_layers(ready: Sequence[Site]) -> None:
    leaders: dict[int, ReciprocalLayer] = {}
    for module in dict.fromkeys(site.module for site in ready):
        # Alone, an attention's out_proj is never called, and is routed by operation.
        if type(module) is not NonDynamicallyQuantizableLinear and classes.is_stock_layer(module):
            _convert_layer(module)
            weight = own_parameters(module).get("weight")
            if isinstance(module, ReciprocalLayer) and weight is not None:
                leader = leaders.setdefault(id(weight), module)
                if leader is not module:
                    vars(module)["leader"], module.feedback = leader, leader.feedback


def _convert_layer(module: nn.Module) -> None:
    classes.set_class(module, classes.reciprocal_class(classes.own_class(module)))
    if isinstance(module, ReciprocalLayer):
        module.reset_feedback()
    elif isinstance(module, nn.MultiheadAttention):
        add_projections(module)
        if not classes.is_converted(module.out_proj):
            _convert_layer(module.out_proj)


def _route_by_operation(ready: Sequence[Site], sites: Sequence[Site], left: set[int]) -> None:
    holders = {id(site.sources[0]): site.layer for site in reversed(sites) if site.layer}
    # Where a table and a layer share their W, the layer holds B.
    for site in sorted(ready, key=lambda site: site.looks_like_data):
        module: Any = site.module
        key = id(site.sources[0])
        if key in left:
            continue
        classes.set_class(module, classes.owner_class(classes.own_class(module)))
        holder = holders.get(key)
        if holder is None:
            # A B that may never be used leaves the seed's other draws as they are.
            with torch.random.fork_rng([], enabled=site.looks_like_data):
                holder = holders[key] = BareWeight(module, site.name, site.looks_like_data)
        owners.route(module, site.name, holder)


def _trace_layers(model: nn.Module, sites: Sequence[Site], has_own_code: bool) -> None:
    """Route the weights of reciprocal layers also where other code reads them."""
    fused = {
        part for each in model.modules() if isinstance(each, _FUSED) for part in each.modules()
    }
    for site in sites:
        module, layer = site.module, site.layer
        if not layer or not isinstance(module, owners.WeightOwner):
            continue
        if module in fused and classes.is_converted(module):
            vars(module)["_has_a_fused_path"] = True
        at_once = has_own_code and module not in fused
        if site.name not in module._routed or at_once:
            holder = module._routed.get(site.name, layer.acting_layer())
            owners.route(module, site.name, holder, at_once)


def _prepare_warnings(model: nn.Module, chosen: set[nn.Module], strict: bool) -> None:
    """Set up the warnings, or the errors, about what shows only when the model runs."""
    for name, layer in every_layer(model).items():
        layer.converted_as = name
        layer.is_strict |= strict and layer.home[0] in chosen
    modules = dict(model.named_modules())
    if own_code := [path for path, module in modules.items() if _has_own_code(module)]:
        for path in "", *own_code:
            if not isinstance(modules[path], torch.jit.ScriptModule):
                first_step.arm(modules[path], path, strict)


def _has_own_code(module: nn.Module) -> bool:
    """Tell whether the user or another package has written what a module computes."""
    kind = classes.own_class(module)
    kind = classes.stock_class(kind) or kind
    return "forward" in vars(module) or not kind.__module__.startswith(("torch.nn.", "torchsal."))


def _remember_what_is_left(model: nn.Module, sites: Sequence[Site], chosen: set[nn.Module]) -> None:
    names = defaultdict(list)
    for site in sites:
        if not site.layer:
            names[site.module].append(site.name)
    for module in model.modules():
        if module not in chosen:
            others = vars(module).get(survey.LEFT, own_parameters(module).keys())
            routed = module._routed if isinstance(module, owners.WeightOwner) else {}
            names[module] += [x for x in others if x not in routed and x not in names[module]]
        vars(module)[survey.LEFT] = tuple(names[module])


def _refuse_to_revert(name: str, module: nn.Module) -> type:
    raise TypeError(
        f"Layer {name or 'layer'!r} is a {type(module).__name__}, which has no stock class, so "
        "nothing was reverted. Revert the other parts of the model one by one."
    )


def _revert_projections(attention: nn.MultiheadAttention) -> None:
    if type(attention.out_proj) is nn.Linear:
        attention.out_proj.__class__ = NonDynamicallyQuantizableLinear
    for name, layer in list(attention.named_children()):
        if isinstance(layer, InputProjection):
            delattr(attention, name)
            del layer.feedback
            _retire(layer)


def _retire(layer: ReciprocalLayer) -> None:
    """A rule that still holds it must see that it is no reciprocal layer any more."""
    layer.__class__ = nn.Module  # type: ignore[assignment]
