"""Read a NIR file, without the check of shapes that the package ``nir`` makes.

That check takes every convolution's kernel for a square, and refuses the batch dimensions that some
libraries write into their Input and Output nodes. ``shapes.py`` checks what matters here.
"""

import os
from typing import Any

from torchsal.extras import import_extra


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


def _unchecked(fields: dict[str, Any]) -> dict[str, Any]:
    """Turn the check off in a graph and in its subgraphs, which ``nir.read`` cannot reach."""
    if fields.get("type") != "NIRGraph":
        return fields
    nodes = {name: _unchecked(node) for name, node in fields["nodes"].items()}
    return fields | {"nodes": nodes, "type_check": False}
