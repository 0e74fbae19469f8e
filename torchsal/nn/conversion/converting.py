"""Make every weight product of a model send its errors through B, and undo that."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from torchsal.compat import (
    forward_hooks,
    never_compiled_alone,
    own_parameters,
    remove_forward_hooks,
)
from torchsal.nn.conversion import classes, survey
from torchsal.nn.conversion.survey import Patterns, Site, excluded, select
from torchsal.nn.layers import owners
from torchsal.nn.layers.attention import InputProjection, add_projections
from torchsal.nn.layers.bare import BareWeight, BareWeightOwner
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import every_layer, remove_rule_hooks, unrouted_parameters
from torchsal.nn.routing.tensors import release
from torchsal.nn.routing.usage import Holder, share_warnings
from torchsal.nn.structures import tensors_in

Model = TypeVar("Model", bound=nn.Module)

#: What other libraries' models need. Each is entered with the model before ``convert`` changes
#: anything, and left once it is done.
AROUND_CONVERT: list[Callable[[nn.Module], AbstractContextManager[None]]] = []
#: Each is called with a model that has been reverted.
AFTER_REVERT: list[Callable[[nn.Module], None]] = []

# Their inference fast paths stop at a parameter that is traced.
_FUSED = (nn.MultiheadAttention, nn.TransformerEncoderLayer)


def convert(
    model: Model, include: Patterns = None, exclude: Patterns = None, *, strict: bool = True
) -> Model:
    """Give each weight W of a model a random B, through which its errors then return.

    This works in place. Linear, convolutional and attention layers of ``torch.nn`` become
    reciprocal ones. Any other weight is routed in whichever product uses it. If an error would
    cross a weight that cannot be routed, a ``ValueError`` names it: here if that is known already,
    and otherwise in the backward pass in which it happens.

    Converting again converts what is new or resized, keeps each other B, and applies ``exclude``
    and ``strict`` anew.

    Args:
        model: The model. Its modules and parameters stay the same objects.
        include: The modules to convert, with all that is inside them: a name, a pattern such as
            ``"features.*"``, a module class, a module, or a list of these. By default, all.
        exclude: The modules to leave on backpropagation, given in the same way. It wins over
            ``include``.
        strict: Whether to raise these errors. ``False`` gives a warning for each kind, and lets the
            errors pass through W. If ``convert`` itself raises, nothing has been changed.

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
            stack.enter_context(around(model))
        _convert(model, include, exclude, strict)
    return model


def _convert(model: nn.Module, include: Patterns, exclude: Patterns, strict: bool) -> None:
    chosen, sites = select(model, include, exclude), list(survey.sites_of(model))
    # Without code of its own, a model uses each weight only in the module that has it.
    has_own_code = not all(map(_is_known, model.modules()))
    wanted = [site for site in sites if site.module in chosen and not site.layer]
    ready = [site for site in wanted if not site.obstacle and (has_own_code or not site.is_table)]
    # Before any change, so that the model stays whole where warnings are errors.
    _complain([site for site in wanted if site.obstacle], ready, model, strict)

    left = _left(sites, chosen)
    was_traced = not wanted and all(x.traces_output for x in _holders(model).values())
    _convert_stock_layers(ready)
    _route_by_operation(model, [site for site in ready if not site.layer], sites, left)
    _watch_parameters_without_feedback(sites, chosen, left)
    for site in sites:  # A weight that is shared with an excluded module stays as it is there.
        if isinstance(site.module, owners.WeightOwner) and left & set(map(id, site.sources)):
            owners.unroute(site.module, site.name)
    _open_fused_paths(model)
    for layer in every_layer(model).values():
        if layer.feedback.shape != layer.stored_weight().shape:  # as after resize_token_embeddings
            layer.reset_feedback()
    _remember_what_is_left(model, sites, chosen)

    # A part of a converted model hands its outputs to code that is traced as well.
    if has_own_code and not was_traced:
        _release_outputs_of(model)
    holders, accepted = _holders(model), excluded(model, exclude)
    share_warnings(holders.values())
    for name, holder in holders.items():
        owner = holder.home[0] if holder.has_feedback else holder.owner
        holder.converted_as = name
        if owner in chosen or owner in accepted:
            holder.is_strict, holder.is_excluded = strict, owner in accepted
            holder.traces_output = owner in chosen and (has_own_code or holder.traces_output)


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
    _keep_outputs_traced(model)
    for module, stock in stock_classes.items():
        for bare in module.bare_weights() if isinstance(module, BareWeightOwner) else ():
            delattr(module, bare.key)
            _retire(bare)
        owners.disown(module)
        if isinstance(module, ReciprocalLayer):
            del module.feedback
            for key in *vars(Holder), "leader", "placement":  # what a layer may have gathered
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
    return not _has_own_code(module) and not any(forward_hooks(module))


def _has_own_code(module: nn.Module) -> bool:
    """Tell whether the user or another package has written the code that uses a module's parts."""
    kind = classes.own_class(module)
    kind = vars(kind).get("_derived_from", kind)
    is_container = kind is nn.Module or isinstance(module, nn.ParameterList | nn.ParameterDict)
    is_stock = kind.__module__.startswith(("torch.nn.", "torchsal."))
    return is_container or not is_stock or "forward" in vars(module)


def _holders(model: nn.Module) -> dict[str, Holder]:
    return {**unrouted_parameters(model), **every_layer(model)}


def _complain(stuck: list[Site], ready: list[Site], model: nn.Module, strict: bool) -> None:
    if stuck := [site for site in stuck if not site.is_table]:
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
    return {id(each) for site in left if not site.is_table for each in site.sources}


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
                    object.__setattr__(module, "leader", leader)  # It is no submodule.
                    module.feedback = leader.feedback
                    owners.route(module, "weight", leader)


def _convert_layer(module: nn.Module) -> None:
    classes.set_class(module, classes.reciprocal_class(classes.own_class(module)))
    if isinstance(module, ReciprocalLayer):
        module.reset_feedback()
    elif isinstance(module, nn.MultiheadAttention):
        add_projections(module)
        if not classes.is_converted(module.out_proj):
            _convert_layer(module.out_proj)


def _route_by_operation(
    model: nn.Module, ready: Sequence[Site], sites: Sequence[Site], left: set[int]
) -> None:
    """Give the weights of all other modules a B, unless they share a W that has one."""
    present = set(every_layer(model).values())
    holders = {id(x.sources[0]): x.layer for x in reversed(sites) if x.layer in present}
    # A tied head that has been replaced, as by resize_token_embeddings, leaves its table behind.
    orphans = [
        x for x in sites if x.layer and x.layer not in present and id(x.sources[0]) in holders
    ]
    # Where a table and a layer share their W, the layer holds B.
    for site in sorted([*ready, *orphans], key=lambda site: site.is_table):
        module: Any = site.module
        key = id(site.sources[0])
        if key in left:
            continue
        classes.set_class(module, classes.owner_class(classes.own_class(module)))
        holder = holders.get(key)
        if holder is None:
            # A B that may never be used leaves the seed's other draws as they are.
            with torch.random.fork_rng([], enabled=site.is_table):
                holder = holders[key] = BareWeight(module, site.name)
        owners.route(module, site.name, holder)


def _watch_parameters_without_feedback(
    sites: Sequence[Site], chosen: set[nn.Module], left: set[int]
) -> None:
    """Trace the tables that got no B, and the vectors that the model's own code can reach."""
    taken = left | {id(each) for site in sites if site.layer for each in site.sources}
    tables = [x for x in sites if x.is_table and not x.layer and not x.obstacle]
    places = [(x.module, x.name) for x in tables if x.module in chosen]
    for module in filter(_has_own_code, chosen):
        if not isinstance(module, torch.jit.ScriptModule):
            places += [(module, name) for name in survey.vectors_of(module, sites)]
    for module, name in places:
        is_new = name not in getattr(module, "_routed", ())
        if is_new and id(own_parameters(module).get(name)) not in taken:
            if not isinstance(module, owners.WeightOwner):
                classes.set_class(module, classes.owner_class(classes.own_class(module)))
            owners.route(module, name, owners.Unrouted(module, name))  # type: ignore[arg-type]


def _open_fused_paths(model: nn.Module) -> None:
    for fused in (each for each in model.modules() if isinstance(each, _FUSED)):
        for part in filter(classes.is_converted, fused.modules()):
            part._has_a_fused_path = True  # type: ignore[assignment]
            owners.trace_parameters(part)  # type: ignore[arg-type]


def _release_outputs_of(model: nn.Module) -> None:
    """Have the model return plain tensors, though its layers' outputs are traced inside it."""
    _keep_outputs_traced(model)
    if not isinstance(model, torch.jit.ScriptModule):
        model.register_forward_hook(release_outputs)


def _keep_outputs_traced(model: nn.Module) -> None:
    for module in model.modules():
        remove_forward_hooks(module, lambda hook: hook is release_outputs)


@never_compiled_alone
def release_outputs(_model: nn.Module, _inputs: Any, output: Any) -> Tensor | None:
    """Stop tracing the activities that a converted model returns. This is its forward hook."""
    if isinstance(output, Tensor):
        return release(output)
    for each in () if is_compiling() else tensors_in(output):
        release(each)
    return None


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
