"""Read a NIR graph as a chain, in which neurons may also reach themselves through one matrix."""

from typing import Any, NamedTuple, NoReturn

NEURONS = ("LIF", "CubaLIF", "IF")
MATRICES = ("Affine", "Linear")
INTEGRATORS = ("I", "LI", "CubaLI")
POOLS = ("AvgPool2d", "SumPool2d")
_WEIGHT_DIMS = {"Affine": 2, "Linear": 2, "Conv2d": 4}
_KNOWN = (*NEURONS, *INTEGRATORS, *POOLS, *_WEIGHT_DIMS, "Scale", "Flatten", "Input", "Output")


class Stage(NamedTuple):
    """One node of a chain.

    Attributes:
        name: Its name in the graph.
        node: The NIR node.
        loop: For neurons, the node that leads from them back to them, or None.
        shape: The shape of its input for one step of one sample, if that is known.
    """

    name: str
    node: Any
    loop: Any = None
    shape: tuple[int, ...] | None = None

    @property
    def kind(self) -> str:
        """The name of the node's class."""
        return type(self.node).__name__

    def refuse(self, what: str) -> NoReturn:
        """Raise a NotImplementedError that names this node, with ``what`` as the reason."""
        raise NotImplementedError(
            f"torchsal cannot load the {self.kind} node {self.name!r}: {what}."
        )

    def misfit(self, what: str) -> NoReturn:
        """Raise a ValueError that names this node, whose shapes contradict as ``what`` says."""
        raise ValueError(f"The {self.kind} node {self.name!r} does not fit its graph: {what}.")


def stages_of(graph: Any) -> tuple[list[Stage], Any]:
    """Order a graph's nodes from its input to its output.

    A matrix whose only edges lead from some neurons and back to them becomes their ``loop``.

    Args:
        graph: A ``nir.NIRGraph``, which may have subgraphs.

    Returns:
        The stages in order, without the input and the output, and the shape that the Input node
        declares. That is None if the graph has no such node.

    Raises:
        NotImplementedError: If what remains is not one chain, or a node has no counterpart here.
        ValueError: If an edge names a node that the graph lacks.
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
    return [stage for stage in chain if stage.kind not in ("Input", "Output")], declared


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
