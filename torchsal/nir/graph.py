"""Read a NIR graph as a chain of stages, each with the shape of its input.

Neurons may also reach themselves through one matrix. The shapes are followed here, and the check
that the package ``nir`` makes is turned off. It takes every convolution's kernel for a square, and
refuses the batch dimensions that some libraries write into their Input and Output nodes.
"""

import math
import os
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchsal.checks import import_extra

NEURONS = ("LIF", "CubaLIF", "IF")
MATRICES = ("Affine", "Linear")
INTEGRATORS = ("I", "LI", "CubaLI")
POOLS = ("AvgPool2d", "SumPool2d")
_WEIGHT_DIMS = {"Affine": 2, "Linear": 2, "Conv2d": 4}
_KNOWN = (*NEURONS, *INTEGRATORS, *POOLS, *_WEIGHT_DIMS, "Scale", "Flatten", "Input", "Output")
Shape = tuple[int, ...]


class Stage(NamedTuple):
    """One node of a chain, with its name in the graph."""

    name: str
    node: Any
    #: For neurons, the node that leads from them back to them.
    loop: Any = None
    #: The shape of its input for one step of one sample, if that is known.
    shape: Shape | None = None

    @property
    def kind(self) -> str:
        """The name of the node's class."""
        return type(self.node).__name__

    def numbers(self, name: str) -> Tensor:
        """Return a parameter of the node in float64, and refuse one that is not finite."""
        values = torch.tensor(np.array(getattr(self.node, name), np.float64), device="cpu")
        if not values.isfinite().all():
            self.refuse(f"its {name} has NaN or infinite numbers")
        return values

    def per_neuron(self, name: str) -> Tensor:
        """Return such a parameter in a shape that broadcasts against one step of one sample."""
        values, shape = self.numbers(name), self.shape
        if shape is None:
            return values
        while values.ndim > len(shape) and len(values) == 1:  # These stand for time or the batch.
            values = values[0]
        if len(shape) == 3 and values.shape == shape[:1]:
            values = values[:, None, None]
        sizes = zip(values.shape[::-1], shape[::-1], strict=False)
        if values.ndim > len(shape) or any(own not in (1, size) for own, size in sizes):
            self.misfit(f"its {name} has the shape {tuple(values.shape)}, but its input {shape}")
        return values

    def refuse(self, what: str) -> NoReturn:
        """Raise a NotImplementedError that names this node, with ``what`` as the reason."""
        raise NotImplementedError(
            f"torchsal cannot load the {self.kind} node {self.name!r}: {what}."
        )

    def misfit(self, what: str) -> NoReturn:
        """Raise a ValueError that names this node, whose shapes contradict as ``what`` says."""
        raise ValueError(f"The {self.kind} node {self.name!r} does not fit its graph: {what}.")


def import_nir() -> Any:
    """Import the package ``nir``, or say which extra provides it."""
    return import_extra("nir", "nir", "Exchanging models")


def read_graph(path: str | os.PathLike[str]) -> Any:
    """Return the graph in a file, or raise an error that says what is wrong with the file."""
    nir, h5py = import_nir(), import_extra("h5py", "nir", "Exchanging models")
    with open(path, "rb") as stored:
        try:
            with h5py.File(stored, "r") as file:
                fields = nir.serialization.hdf2dict(file["node"])
        except Exception as error:  # h5py fails in several ways of its own.
            raise ValueError(
                f"{path} is damaged, or is no NIR file ({error}). Download or write it again."
            ) from error
    try:
        return nir.dict2NIRNode(_unchecked(fields))
    except Exception as error:  # So does nir, mostly by assertions.
        raise ValueError(
            f"nir {nir.version} cannot build the graph in {path} ({error!r}). If a later version "
            "has written it, upgrade nir."
        ) from error


def stages_of(graph: Any) -> list[Stage]:
    """Order the nodes between a graph's input and its output, which must form one chain.

    A matrix whose only edges lead from some neurons and back to them becomes their ``loop``.
    """
    nodes, edges = _flattened(graph, "")
    stages = {name: Stage(name, node) for name, node in nodes.items()}
    if missing := sorted({name for edge in edges for name in edge} - stages.keys()):
        raise ValueError(f"The graph has edges to or from {missing}, but no such nodes.")
    for name, stage in list(stages.items()):
        _check_kind(stage)
        own = [edge for edge in edges if name in edge]
        if stage.kind in MATRICES and len(own) == 2 and own[0] == own[1][::-1]:
            (other,) = set(own[0]) - {name}
            if stages[other].kind in NEURONS and stages[other].loop is None:
                stages[other] = stages[other]._replace(loop=stage.node)
                edges = [edge for edge in edges if edge not in own]
                del stages[name]
    starts = [name for name, stage in stages.items() if stage.kind == "Input"]
    starts = starts or sorted(stages.keys() - {end for _, end in edges})
    if len(starts) != 1:
        raise NotImplementedError(f"torchsal loads a graph with one Input, but this has {starts}.")
    chain = [stages.pop(starts[0])]
    while after := [end for start, end in edges if start == chain[-1].name]:
        if len(after) > 1 or after[0] not in stages:
            chain[-1].refuse(f"it leads to {after}, and only a chain of layers is read")
        chain.append(stages.pop(after[0]))
    for stage in stages.values():
        stage.refuse("it lies outside the chain from the input")
    declared = chain[0].node.input_type["input"] if chain[0].kind == "Input" else None
    return _with_shapes([x for x in chain if x.kind not in ("Input", "Output")], declared)


def flattened_dims(stage: Stage, following: Stage | None) -> tuple[int, int]:
    """Return the first and last dimension of one step of one sample that a Flatten joins.

    Some libraries count a batch dimension here. Before a matrix there is only one reading.
    """
    matrix = np.shape(following.node.weight) if following and following.kind in MATRICES else ()
    if stage.shape is not None and matrix[-1:] == (math.prod(stage.shape),):
        return 0, -1
    own = stage.node.input_type["input"]
    extra = 0 if own is None or stage.shape is None else max(len(own) - len(stage.shape), 0)
    first, last = int(stage.node.start_dim), int(stage.node.end_dim)
    return first if first < 0 else max(first - extra, 0), last if last < 0 else last - extra


def convolution_of(node: Any) -> tuple[Any, ...]:
    """Return the arguments of ``nn.Conv2d``, up to ``groups``."""
    (outputs, inputs, *size), groups = node.weight.shape, int(node.groups)
    padding = node.padding if isinstance(node.padding, str) else _pair(node.padding)
    return inputs * groups, outputs, size, _pair(node.stride), padding, _pair(node.dilation), groups


def pooling_of(node: Any) -> tuple[Any, Any, Any]:
    """Return the arguments of ``nn.AvgPool2d``, up to ``padding``."""
    return _pair(node.kernel_size), _pair(node.stride), _pair(node.padding)


def _unchecked(fields: dict[str, Any]) -> dict[str, Any]:
    """Turn the check off in a graph and in its subgraphs, which ``nir.read`` cannot reach."""
    if fields.get("type") != "NIRGraph":
        return fields
    nodes = {name: _unchecked(node) for name, node in fields["nodes"].items()}
    return fields | {"nodes": nodes, "type_check": False}


def _check_kind(stage: Stage) -> None:
    if stage.kind not in _KNOWN:
        stage.refuse("it has no counterpart here")
    if stage.kind in _WEIGHT_DIMS and stage.node.weight.ndim != _WEIGHT_DIMS[stage.kind]:
        stage.refuse(f"its weight has the shape {tuple(stage.node.weight.shape)}")


def _flattened(graph: Any, prefix: str) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    """Return the nodes and edges, with each subgraph replaced by the nodes between its ends."""
    nodes, edges = {}, [(prefix + start, prefix + end) for start, end in graph.edges]
    for name, node in graph.nodes.items():
        name = prefix + name
        if type(node).__name__ != "NIRGraph":
            nodes[name] = node
            continue
        inner, inner_edges = _flattened(node, f"{name}.")
        if len(node.inputs) != 1 or len(node.outputs) != 1:
            Stage(name, node).refuse("a subgraph needs one input and one output")
        (first,), (last,) = ([f"{name}.{x}" for x in ends] for ends in (node.inputs, node.outputs))
        edges = [(last if a == name else a, first if b == name else b) for a, b in edges]
        edges += inner_edges
        for end in first, last:
            bridges = [(a, d) for a, b in edges if b == end for c, d in edges if c == end]
            edges = [edge for edge in edges if end not in edge] + bridges
            del inner[end]
        nodes |= inner
    return nodes, list(dict.fromkeys(edges))


def _with_shapes(stages: list[Stage], declared: Any) -> list[Stage]:
    """Give each stage its input's shape, if the first node or the ``declared`` input tells one."""
    shape, shaped = _first_shape(stages[0], declared) if stages else None, []
    if shape is None:
        return stages
    for stage, following in zip(stages, [*stages[1:], None], strict=True):
        shaped.append(stage._replace(shape=shape))
        try:
            shape = tuple(_output(stage, following, torch.empty(shape, device="meta")).shape)
        except (RuntimeError, IndexError, ValueError) as error:
            stage.misfit(f"it cannot take steps of shape {shape} ({str(error).rstrip('.')})")
    return shaped


def _first_shape(first: Stage, declared: Any) -> Shape | None:
    """Return the input's shape, from the first node itself where that tells it."""
    node, shape = first.node, None if declared is None else tuple(np.ravel(declared).tolist())
    if first.kind in MATRICES:
        return np.shape(node.weight)[-1:]
    if first.kind == "Conv2d" and node.input_shape is not None:
        return node.weight.shape[1] * int(node.groups), *_pair(node.input_shape)
    return shape[-3:] if shape and first.kind in ("Conv2d", *POOLS) else shape


def _output(stage: Stage, following: Stage | None, step: Tensor) -> Tensor:
    node = stage.node
    if stage.kind in MATRICES:
        return F.linear(step, step.new_empty(node.weight.shape))
    if stage.kind == "Conv2d":
        return F.conv2d(step, step.new_empty(node.weight.shape), None, *convolution_of(node)[3:])
    if stage.kind in POOLS:
        return F.avg_pool2d(step, *pooling_of(node))
    if stage.kind == "Flatten":
        return step.flatten(*flattened_dims(stage._replace(shape=tuple(step.shape)), following))
    return step


def _pair(values: Any) -> tuple[int, int]:
    first, second = np.broadcast_to(values, 2).tolist()
    return int(first), int(second)
