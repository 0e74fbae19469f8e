"""The kernels for the passes over SAL's tiles, against their reference."""

import pytest
import torch
from torch.utils._pytree import tree_leaves

from torchsal import SAL, Reciprocal, ReciprocalConv2d, alignment
from torchsal.engine import simulate
from torchsal.engine.synapses import LONG, SHORT, load_passes, reference
from torchsal.hardware import simulated
from torchsal.hardware.tiling import Tiling

# One synapse, flipped tiles, ragged tiles, groups that share a tile, and a full tile.
SHAPES = [(1, 1, 1), (1, 150, 20), (1, 65, 70), (9, 3, 20), (1, SHORT, LONG)]
CPU = torch.device("cpu")


@pytest.fixture
def kernels(device):
    return load_passes("triton", device, (SHORT, LONG))


def scattered(values, device):
    """The same values on the device, with a gap after each."""
    return torch.stack([values, torch.zeros_like(values)], dim=-1).to(device)[..., 0]


def arguments(name, size=1.0, copies=1):
    present = Tiling(SHAPES * copies, CPU, is_alone=False).present()
    tiles = len(present)

    def weights():  # They have outliers, and the last tile is all zeros.
        values = size * torch.randn_like(present) ** 3 * present
        return values * (torch.arange(tiles) < tiles - 1)[:, None, None]

    noise, by_tile = torch.randn(3, *present.shape) * present, torch.rand(tiles) + 0.5
    scales, flips = torch.randn_like(present), (torch.arange(tiles) % 2).float()
    neurons, synapses = torch.cat([present.any(1), present.any(2)], 1), present.sum((1, 2))
    return {
        "even_out": (weights(), present, neurons, synapses, 0.2, 10.0, 1.3, scales[0].sign()),
        "summarise": (weights(), scales, torch.randn(LONG), 3),
        "orient": (weights(), weights(), scales, by_tile / size, flips if size == 1 else None),
        "halves": (noise[:2].transpose(0, 1), by_tile),
        "gap_sums": (*noise, weights(), by_tile / size),
        "square_sums": (weights(), by_tile / size),
    }[name]


PASSES = ["even_out", "summarise", "orient", "halves", "gap_sums", "square_sums"]


@pytest.mark.filterwarnings("ignore:overflow encountered")  # in the interpreter's NumPy
@pytest.mark.parametrize(
    ("size", "copies"),
    [(1, 1), (1e-25, 1), (1e25, 1), pytest.param(1, 150, marks=pytest.mark.cuda)],
)
@pytest.mark.parametrize("name", PASSES)
def test_a_pass_equals_its_reference(name, size, copies, kernels, device):
    given = arguments(name, size, copies)
    moved = [scattered(x, device) if torch.is_tensor(x) else x for x in given]
    found, expected = (getattr(x, name)(*y) for x, y in [(kernels, moved), (reference, given)])
    for own, other in zip(tree_leaves(found), tree_leaves(expected), strict=True):
        # A sum with signs may nearly cancel, and the rows of a result differ in size.
        largest = other.abs().reshape(len(other), -1).amax(1).view(-1, *[1] * (other.ndim - 1))
        assert ((own.cpu() - other).abs() <= 1e-4 * other.abs() + 2e-6 * largest).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_layers_are_cut_and_joined_as_by_the_reference(dtype, device, launches):
    layers = [torch.randn(shape[::-1], dtype=dtype).permute(2, 1, 0) for shape in SHAPES]
    tiling = Tiling(SHAPES, device, is_alone=False, backend="triton")
    tiles = tiling.cut([x.to(device) for x in layers])
    assert torch.equal(tiles.cpu(), Tiling(SHAPES, CPU, is_alone=False).cut(layers))
    tiles += 1 - tiling.present()  # An empty slot must not reach any entry.
    for joined, layer in zip(tiling.join(tiles), layers, strict=True):
        assert torch.equal(joined.cpu(), layer.flatten().float())
    assert len(launches) == 2


def test_an_index_is_not_cut_down_to_32_bits(kernels, device):
    rows, columns = torch.zeros(1, SHORT).long(), torch.arange(LONG)[None]
    rows[0, 1:] = 2**32
    places = kernels.locate(rows.to(device), columns.to(device), LONG)
    tiles = kernels.cut(torch.ones(LONG + 1, device=device), places)
    assert tiles.sum((0, 2)).tolist() == [LONG] + [0] * (SHORT - 1)


def test_other_tiles_than_full_ones_take_the_reference(device, launches):
    tiling, values = Tiling([(1, 20, 30)], device, True, "triton"), torch.randn(20, 30)
    assert torch.equal(tiling.cut([values.to(device)]).cpu(), values[None])
    assert not launches


@pytest.mark.parametrize("name", PASSES)
def test_the_compiler_is_told_the_shapes_of_the_results(name):
    from torchsal.engine.synapses import gpu

    def shapes(passes, given):
        return [(x.shape, x.dtype) for x in tree_leaves(getattr(passes, name)(*given))]

    given = arguments(name)
    without_values = [x.to("meta") if torch.is_tensor(x) else x for x in given]
    assert shapes(gpu, without_values) == shapes(reference, given)


@pytest.mark.parametrize("local", [False, True])
def test_a_phase_on_the_fused_passes_reaches_the_tolerance(local, device, launches, monkeypatch):
    def on_the_cpu(*arguments, **options):  # The interpreter would take minutes for the spikes.
        return simulate(*arguments, **options | {"backend": "numba"})

    if pytest.importorskip("triton").knobs.runtime.interpret:
        monkeypatch.setattr(simulated, "simulate", on_the_cpu)
    layers = [Reciprocal(LONG, SHORT), Reciprocal(20, 90), ReciprocalConv2d(8, 8, 3, groups=4)]
    layers = [layer.to(device) for layer in layers[: 1 if local else None]]
    SAL(backend="triton", local=local).attach(layers).step()
    for entry in alignment(layers).values():
        assert entry.angle < 15
        assert entry.norm_ratio == pytest.approx(1, abs=0.2)
    assert "_gap_sums" in {launch.name for launch in launches}
