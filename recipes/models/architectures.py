"""Image networks by name: ResNet-20, and those of torchvision and timm."""

import difflib
from collections.abc import Sequence
from typing import Any

import torchvision
from torch import Tensor, nn
from torch.nn import functional

from torchsal.checks import import_extra

Shape = tuple[int, int, int]

# These return a second set of logits in training, for a loss that no other network has.
_WITH_AUXILIARY_HEADS = ("googlenet", "inception_v3")


class ResNet20(nn.Sequential):
    """The network of He et al. (2016) for CIFAR: three stages of three residual blocks."""

    def __init__(self, channels: int, classes: int) -> None:
        widths = [16] + [16] * 3 + [32] * 3 + [64] * 3
        super().__init__()
        self.conv, self.norm, self.relu = _convolution(channels, 16), nn.BatchNorm2d(16), nn.ReLU()
        self.blocks = nn.Sequential(*map(_Block, widths, widths[1:]))
        self.pool, self.flatten = nn.AdaptiveAvgPool2d(1), nn.Flatten()
        self.fc = nn.Linear(64, classes)


class _Block(nn.Module):
    """Two convolutions. Where they halve the image, the shortcut skips pixels and adds zeros."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.conv1 = _convolution(inputs, outputs, stride=outputs // inputs)
        self.norm1 = nn.BatchNorm2d(outputs)
        self.conv2 = _convolution(outputs, outputs)
        self.norm2 = nn.BatchNorm2d(outputs)

    def forward(self, x: Tensor) -> Tensor:
        branch = self.norm2(self.conv2(self.norm1(self.conv1(x)).relu_()))
        if added := branch.shape[1] - x.shape[1]:
            x = functional.pad(x[..., ::2, ::2], (0, 0, 0, 0, added // 2, added // 2))
        return (branch + x).relu_()


def _convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Conv2d:
    # W keeps torch's initialisation, by which B is drawn too. A larger W would weaken the errors
    # of FA and uSF in each layer that they cross.
    return nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)


def build(architecture: str, shape: Shape, classes: int, pretrained: bool) -> nn.Module:
    """Build a network with random weights, in the form that its pretrained ones would need."""
    library, name = _resolved(architecture)
    if library == "torchvision":
        options: dict[str, Any] = {"image_size": shape[-1]} if name.startswith("vit_") else {}
        if name in _WITH_AUXILIARY_HEADS:
            options = {"aux_logits": False, "init_weights": True, "transform_input": pretrained}
        return torchvision.models.get_model(name, num_classes=classes, **options)
    if library == "timm":
        return _timm_model(name, shape, num_classes=classes)
    return ResNet20(shape[0], classes)


def load_pretrained(network: nn.Module, architecture: str, shape: Shape, classes: int) -> None:
    """Give a built network its library's default weights, through that library's own cache."""
    library, name = _resolved(architecture)
    try:
        if library == "torchvision":
            weights = torchvision.models.get_model(name, weights="DEFAULT").state_dict()
        else:
            weights = _timm_model(name, shape, pretrained=True).state_dict()
    except OSError as error:
        raise OSError(
            f"The weights of {architecture} could not be fetched ({error}). Run this once on a "
            "machine with a network, and copy the cache of torch or Hugging Face."
        ) from error
    state = network.state_dict()
    for key in state.keys() & weights.keys():
        if weights[key].shape == state[key].shape:
            state[key] = weights[key]
        elif len(state[key]) != classes:  # Only the last layer may start afresh.
            raise ValueError(
                f"The pretrained {key} of {architecture} does not fit images of shape {shape}. "
                "Leave --data.size out."
            )
    network.load_state_dict(state)


def pretrained_inputs(architecture: str) -> tuple[Sequence[float], Sequence[float], int]:
    """Return the mean, the standard deviation and the side of the images that weights expect."""
    library, name = _resolved(architecture)
    if library == "torchvision":
        expected = torchvision.models.get_model_weights(name).DEFAULT.transforms()
        return expected.mean, expected.std, expected.crop_size[0]
    config = _timm().get_pretrained_cfg(name) if library == "timm" else None
    if config is None or not config.has_weights:
        raise ValueError(f"There are no pretrained weights for {architecture}.")
    return config.mean, config.std, config.input_size[-1]


def _resolved(architecture: str) -> tuple[str, str]:
    """Split a name into its library and its network, which that library must list.

    timm would also take the address of a repository, which a stored run must not choose.
    """
    library, _, name = architecture.partition("/")
    if architecture == "resnet20":
        return "", architecture
    if library == "torchvision":
        known = torchvision.models.list_models(torchvision.models)
    elif library == "timm":
        known = [*_timm().list_models(), *_timm().list_pretrained()]
    else:
        raise ValueError(
            "model.architecture must be resnet20, torchvision/NAME or timm/NAME, but is "
            f"{architecture!r}."
        )
    if name not in known:
        near = " or ".join(difflib.get_close_matches(name, known)) or "one from its list_models()"
        raise ValueError(f"{library} has no image classifier {name!r}. Try {near}.")
    return library, name


def _timm() -> Any:
    return import_extra("timm", "timm", "A timm architecture")


def _timm_model(name: str, shape: Shape, **options: Any) -> nn.Module:
    config = _timm().get_pretrained_cfg(name)
    if config and config.fixed_input_size:  # timm then resizes its table of positions.
        options["img_size"] = shape[1:]
    return _timm().create_model(name, **options)
