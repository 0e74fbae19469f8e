"""Make every weight product of a model send its errors through B, and undo that."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from torchsal.compat import never_compiled_alone, own_parameters, remove_forward_hooks
from torchsal.nn.conversion import additions, classes, survey
from torchsal.nn.conversion.survey import Patterns, Site
from torchsal.nn.layers import owners
from torchsal.nn.layers.attention import InputProjection
from torchsal.nn.layers.bare import BareWeight
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import every_layer, remove_rule_hooks, unrouted_parameters
from torchsal.nn.routing.bypass import check_graph
from torchsal.nn.routing.constants import forget_constants, note_constants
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

    Converting again converts what is new or resized, and keeps each other B. The latest call
    decides ``strict`` and ``exclude``: it reverts an excluded module that an earlier call has
    converted. A layer that you built as a reciprocal one keeps its B.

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
    chosen, excluded = survey.select(model, include, exclude), survey.excluded(model, exclude)
    sites = list(survey.sites_of(model))
    # Without code of its own, a model uses each weight only in the module that has it. Then a
    # table needs no B, and no layer's output can serve as a weight.
    has_own_code = survey.has_own_code(model)
    wanted = [site for site in sites if site.module in chosen and not site.layer]
    wanted = [site for site in wanted if not site.is_table or (has_own_code and not site.obstacle)]
    _refuse_what_cannot_be_converted(model, wanted, strict)
    wanted = [site for site in wanted if not site.obstacle]

    with ExitStack() as stack:
        for around in AROUND_CONVERT:
            stack.enter_context(around(model))
        _revert_modules(model, set(filter(classes.was_converted, excluded)))
        for site in wanted:
            if classes.is_stock_layer(site.module):
                classes.make_reciprocal(site.module)
        _fit_feedback_to_weights(model, chosen)
        # What an unchosen layer shares with a chosen module stays on backpropagation with it.
        left = survey.parameters_of(
            x for x in sites if x.module not in chosen and not (x.layer or x.is_table)
        )
        _route_bare_weights(model, sites, wanted, left)
        _trace_parameters_without_feedback(sites, chosen, left)
        for site in sites:
            if not left.isdisjoint(site.sources):
                owners.unroute(site.module, site.name)
        _open_fused_paths(model)
        if has_own_code:
            _watch_outputs(model)
        for module in filter(survey.is_custom, model.modules()):
            note_constants(module)
        _set_checks(model, chosen, excluded, strict, has_own_code)
        additions.watch(model, sites)
    return model


def require_module(function: str, model: object) -> None:
    """Raise a ``TypeError`` that names ``function`` unless ``model`` is a module."""
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"{function} takes an nn.Module, but got {type(model).__name__}. Pass the model "
            "itself, or wrap several in an nn.ModuleList."
        )


def _refuse_what_cannot_be_converted(model: nn.Module, wanted: list[Site], strict: bool) -> None:
    if stuck := [site for site in wanted if site.obstacle]:
        message = (
            f"These modules stay on backpropagation:{survey.listing(stuck)}\nPass them as exclude= "
            "to accept that. torchsal.audit(model, example) shows the path that errors really take."
        )
    elif not wanted and not every_layer(model):
        message = (
            "convert found no weights to convert, so the model stays on backpropagation. Check the "
            "model, include and exclude."
        )
    else:
        return
    if strict:
        raise ValueError(f"Nothing was converted, since strict=True. {message}")
    warnings.warn(message, stacklevel=3)


def _fit_feedback_to_weights(model: nn.Module, chosen: set[nn.Module]) -> None:
    """Give a resized W a new B, and layers that share their W the B of the first of them."""
    leaders: dict[Tensor, ReciprocalLayer] = {}
    for layer in every_layer(model).values():
        if layer.feedback.shape != layer.stored_weight().shape:
            layer.reset_feedback()
        if layer in chosen and (weight := own_parameters(layer).get("weight")) is not None:
            leader = leaders.setdefault(weight, layer.acting_layer())
            if layer.acting_layer() is not leader:
                object.__setattr__(layer, "leader", leader)  # It is no submodule.
                layer.feedback = leader.feedback
                owners.route(layer, "weight", leader)


def _route_bare_weights(
    model: nn.Module, sites: Sequence[Site], wanted: Sequence[Site], left: set[Tensor]
) -> None:
    """Give the weights of all other modules a B, unless they share a W that has one."""
    present = set(every_layer(model).values())
    holders = {x.sources[0]: x.layer for x in reversed(sites) if x.sources and x.layer in present}
    # A tied head that has been replaced, as by resize_token_embeddings, leaves its table behind.
    orphans = [x for x in sites if x.layer and x.layer not in present and x.sources[0] in holders]
    bare = [site for site in wanted if not site.layer]
    # Where a table and a layer share their W, the layer holds B.
    for site in sorted(bare + orphans, key=lambda site: site.is_table):
        if (weight := site.sources[0]) not in left:
            owner = classes.make_owner(site.module)
            if weight not in holders:
                # A B that may never be used leaves the seed's other draws as they are.
                with torch.random.fork_rng([], enabled=site.is_table):
                    holders[weight] = BareWeight(owner, site.name)
            owners.route(owner, site.name, holders[weight])


def _trace_parameters_without_feedback(
    sites: Sequence[Site], chosen: set[nn.Module], left: set[Tensor]
) -> None:
    """Trace the tables that got no B, and the vectors that the model's own code can reach."""
    taken = left | survey.parameters_of(site for site in sites if site.layer)
    tables = [x for x in sites if x.is_table and x.module in chosen and not x.obstacle]
    places = [(x.module, x.name) for x in tables] + survey.vectors_in(chosen, sites)
    for module, name in places:
        is_traced = name in owners.routed_names(module)
        if not is_traced and own_parameters(module).get(name) not in taken:
            owner = module if isinstance(module, owners.WeightOwner) else classes.make_owner(module)
            owners.route(owner, name, owners.Unrouted(owner, name))


def _open_fused_paths(model: nn.Module) -> None:
    for fused in (each for each in model.modules() if isinstance(each, _FUSED)):
        for part in filter(classes.is_reciprocal, fused.modules()):
            part._has_a_fused_path = True  # type: ignore[assignment]
            owners.trace_parameters(part)  # type: ignore[arg-type]


def _watch_outputs(model: nn.Module) -> None:
    """Layers' outputs are traced inside a model with code of its own, and no further."""
    if all(each.traces_output for each in _holders(model).values()):
        return  # It is converted already, perhaps as a part of a larger model.
    for module in model.modules():
        remove_forward_hooks(module, _OUTPUT_HOOKS.__contains__)
    if not isinstance(model, torch.jit.ScriptModule):
        for hook in _OUTPUT_HOOKS:
            model.register_forward_hook(hook)


@never_compiled_alone
def release_outputs(_model: nn.Module, _inputs: Any, output: Any) -> Tensor | None:
    """Stop tracing the activities that a converted model returns. This is its forward hook."""
    if isinstance(output, Tensor):
        return release(output)
    for each in () if is_compiling() else tensors_in(output):
        release(each)
    return None


@never_compiled_alone
def check_first_pass(model: nn.Module, _inputs: Any, output: Any) -> None:
    """Look for products that routing could not see. This hook leaves once a pass has none."""
    if is_compiling() or not (outputs := [x for x in tensors_in(output) if x.requires_grad]):
        return
    layers = every_layer(model).values()
    if not any(layer.auditor for layer in layers):
        holders = {each: layer for layer in layers for each in layer.sources()}
        if not check_graph(outputs, holders):
            remove_forward_hooks(model, lambda hook: hook is check_first_pass)


_OUTPUT_HOOKS = release_outputs, check_first_pass


def _set_checks(
    model: nn.Module,
    chosen: set[nn.Module],
    excluded: set[nn.Module],
    strict: bool,
    has_own_code: bool,
) -> None:
    """Tell each weight's record what to do, and what to say, if an error crosses that weight."""
    holders = _holders(model)
    share_warnings(holders.values())
    for name, holder in holders.items():
        owner = holder.home[0] if holder.has_feedback else holder.owner
        holder.converted_as = name
        if owner in chosen or owner in excluded:
            holder.is_strict, holder.is_excluded = strict, owner in excluded
            holder.traces_output = owner in chosen and (has_own_code or holder.traces_output)


def _holders(model: nn.Module) -> dict[str, Holder]:
    return {**unrouted_parameters(model), **every_layer(model)}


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
    _revert_modules(model, set(model.modules()))
    additions.unwatch(model)
    for after in AFTER_REVERT:
        after(model)
    return model


def _revert_modules(model: nn.Module, reverted: set[nn.Module]) -> None:
    """Revert some of a model's modules, but not their children."""
    modules = {name: each for name, each in model.named_modules() if each in reverted}
    for name, module in modules.items():
        if classes.stock_class(module) is None:
            raise TypeError(
                f"Layer {name or 'layer'!r} is a {type(module).__name__}, which has no stock "
                "class, so nothing was reverted. Revert the other parts of the model one by one."
            )
    layers = {layer for module in reverted for layer in classes.layers_lost_by(module)}
    for layer in layers:
        if layer.watcher:
            layer.watcher.revert(layers)
    remove_rule_hooks(reverted)
    for whole in additions.models_around(model) if layers else ():  # It may share their weights.
        for module in whole.modules():
            for name, holder in owners.routed_names(module).items():
                if holder in layers:
                    owners.unroute(module, name)
    for module in modules.values():
        remove_forward_hooks(module, _OUTPUT_HOOKS.__contains__)
        forget_constants(module)
        if isinstance(module, owners.WeightOwner):
            classes.make_stock(module)
