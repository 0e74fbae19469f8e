"""Save a PEFT adapter's B beside it, and find it again.

PEFT saves all that an adapter holds, and warns of any key that it does not know when it loads. It
has no hook for either step. So a converted model gets a ``save_pretrained`` and a ``load_adapter``
of its own, which hide B from PEFT and keep it in a file beside PEFT's. Like its W, the base model's
B is not saved. The file has only a sample of it, which shows whether it has been drawn anew.

``PeftModel.from_pretrained`` runs no code of ours, and forgets which folder it read. All that it
keeps is the adapter's config, so saving leaves a *note* there, which ``convert`` follows. It has
the folder as the user spelled it, and a random id that the file carries too, in case another
adapter has taken that place. The note is dropped from memory once all of the file has been read.
"""

import inspect
import json
import os
import uuid
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchsal.compat import remove_state_dict_hooks
from torchsal.huggingface.keys import feedback_by_key, load_entries, split_adapter, without_wrappers
from torchsal.nn.conversion.survey import few_of
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import every_layer
from torchsal.nn.layers.loading import SUBSTRATE
from torchsal.nn.layers.sharding import whole_of

_FILE = "adapter_feedback.safetensors"
# The note's key in the config's auto_mapping, the one field in which PEFT accepts any entry.
_NOTE = "torchsal_feedback"
# Follows the key of a B of the base model, in the key of its sample.
_SAMPLE = "_sample"


def locate_feedback(
    model: nn.Module, folder: str | os.PathLike[str] | None, adapter_name: str = "default"
) -> None:
    """Tell ``convert`` from which folder an adapter was loaded, so that it reads B from there.

    PEFT's ``from_pretrained`` does not record that. You need this only if the path that was given
    to ``save_pretrained`` does not lead to the adapter, and ``convert`` says so.

    Args:
        model: The model that ``from_pretrained`` has returned.
        folder: The folder with the adapter's ``adapter_feedback.safetensors``, or ``None`` to do
            without the saved B and draw a random one.
        adapter_name: The adapter's name in the model.

    Raises:
        ValueError: If the model has no such adapter.
        FileNotFoundError: If the folder has no such file.
    """
    configs = getattr(model, "peft_config", {})
    if adapter_name not in configs:
        raise ValueError(f"The model has no adapter {adapter_name!r}, but {list(configs)}.")
    if folder is not None and not Path(folder, _FILE).is_file():
        raise FileNotFoundError(f"{folder} has no {_FILE}, so no B was saved there.")
    config = configs[adapter_name]
    entries = {key: each for key, each in (config.auto_mapping or {}).items() if key != _NOTE}
    if folder is not None:
        entries[_NOTE] = {"folder": os.fspath(folder), "id": _id_of(Path(folder, _FILE))}
    config.auto_mapping = entries or None


def saves_adapters(module: nn.Module) -> bool:
    """Tell whether this is a ``PeftModel``, or a model of transformers with its own adapters."""
    kind = type(module)
    has_adapters = hasattr(kind, "get_base_model") or vars(module).get("_hf_peft_config_loaded")
    return bool(has_adapters) and hasattr(kind, "load_adapter")


def noted_files(model: Any) -> dict[str, Path]:
    """Return the file of each adapter whose B is still to be read, or raise if it is not there."""
    files = {}
    for name, config in model.peft_config.items():
        if note := (config.auto_mapping or {}).get(_NOTE):
            files[name] = file = Path(note["folder"], _FILE)
            if not file.is_file() or _id_of(file) != note["id"]:
                raise ValueError(
                    f"The adapter {name!r} was saved with its feedback weights in "
                    f"{note['folder']!r}, and they are not there. Before convert, call torchsal."
                    f"huggingface.locate_feedback(model, folder, {name!r}) with the adapter's "
                    "present folder, or with None to draw a random B."
                )
    return files


def load_feedback(
    model: Any, name: str, file: Path, layers: Collection[ReciprocalLayer], checks_base: bool = True
) -> None:
    """Give these layers the B that an adapter's file has for them, and the model its substrate."""
    from safetensors.torch import load_file

    # Where PEFT has chosen the keys, that of a bare weight's B has kept the adapter's name.
    unread = {
        _plain_key(key).replace(f".{name}_feedback", ".feedback"): each
        for key, each in load_file(file).items()
    }
    wanted, present = feedback_by_key(model, layers), feedback_by_key(model)
    saved, redrawn = {}, []
    for key, on_disk in _keys_on_disk(model, name).items():
        if (feedback := unread.pop(on_disk, None)) is not None and key in wanted:
            saved[key] = feedback
        if (substrate := unread.pop(on_disk + SUBSTRATE, None)) is not None:
            saved[key + SUBSTRATE] = substrate
        sample = unread.pop(on_disk + _SAMPLE, None)
        if checks_base and sample is not None and _is_unrelated(present[key], sample):
            redrawn.append(on_disk)
    load_entries(model, {key: wanted[key] for key in saved if key in wanted}, saved, file)
    # What is left is for layers that a later convert may add.
    locate_feedback(model, file.parent if unread else None, name)
    if redrawn:
        warnings.warn(
            f"The adapter {name!r} was saved from a base model with another B ({few_of(redrawn)}). "
            "Before you train on, attach SAL or call torchsal.align(model). To keep a base model's "
            "B, convert and align it, and save it with its own save_pretrained.",
            stacklevel=2,
        )


def take_over_files(model: Any, checks_base: bool = True) -> None:
    """Give a model the methods that save and load B along with its adapters."""
    model.save_pretrained = partial(save_pretrained, model)
    model.load_adapter = partial(load_adapter, model, checks_base=checks_base)


def saves_feedback(module: nn.Module) -> bool:
    """Tell whether :func:`take_over_files` has been applied to a module."""
    return getattr(vars(module).get("save_pretrained"), "func", None) is save_pretrained


def give_back_files(model: nn.Module) -> None:
    """Undo :func:`take_over_files` in all of a model, and drop the notes."""
    for module in filter(saves_feedback, model.modules()):
        del module.save_pretrained, module.load_adapter
        for name in getattr(module, "peft_config", ()):
            locate_feedback(module, None, name)


def save_pretrained(model: Any, save_directory: Any, *args: Any, **kwargs: Any) -> Any:
    """Run the model's own method of this name, and then write B beside each adapter."""
    save = partial(type(model).save_pretrained, model, save_directory)
    if not saves_adapters(model):  # They have been merged or deleted, so all of it is saved.
        return save(*args, **kwargs)
    options, state = _by_name(save, args, kwargs), model.state_dict()
    if (given := kwargs.get("state_dict")) is not None:  # A trainer may have gathered the shards.
        state, keys = state | given, feedback_by_key(model)
        kwargs["state_dict"] = {k: given[k] for k in given if k.removesuffix(SUBSTRATE) not in keys}
    with _feedback_hidden(model):
        result = save(*args, **kwargs)

    if hasattr(type(model), "get_base_model"):
        names = options.get("selected_adapters") or model.peft_config
        subfolders = {name: "" if name == "default" else name for name in names}
    else:
        subfolders = {model.active_adapters()[0]: ""}
    for name, subfolder in subfolders.items():
        tensors = _entries_to_save(model, name, state)  # All ranks take part in gathering them.
        if options.get("is_main_process", True):
            _write(tensors, Path(save_directory, subfolder))
    return result


def load_adapter(model: Any, *args: Any, checks_base: bool = True, **kwargs: Any) -> Any:
    """Run the model's own method of this name, and then read B from the same folder."""
    load = partial(type(model).load_adapter, model)
    options = _by_name(load, args, kwargs)
    source = options.get("model_id") or options.get("peft_model_id")
    subfolder = (options.get("adapter_kwargs") or options).get("subfolder")
    file = Path(source or "", subfolder or "", _FILE)
    has_file = source is not None and file.is_file()
    dtypes = {layer: layer.feedback.dtype for layer in every_layer(model).values()}
    with _feedback_hidden(model), warnings.catch_warnings():
        if has_file:
            warnings.filterwarnings("ignore", "The checkpoint has no feedback weights")
        result = load(*args, **kwargs)
    for layer, dtype in dtypes.items():
        # PEFT may cast an adapter to the base model's dtype, and then only its parameters back.
        if layer.feedback.dtype != dtype:
            layer.store_feedback(layer.feedback.to(layer.stored_weight().dtype))
    if has_file:
        name = options.get("adapter_name") or "default"
        load_feedback(model, name, file, every_layer(model).values(), checks_base)
    return result


def _by_name(method: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    return kwargs | inspect.signature(method).bind(*args, **kwargs).arguments


def _keys_on_disk(model: Any, adapter: str) -> dict[str, str]:
    """Map the keys of an adapter's Bs, and of the base model's, to those in its file.

    As in PEFT's own file, they do not depend on the adapter's name, or on what else is loaded.
    """
    own, shared = dict[str, str](), dict[str, str]()
    for key in feedback_by_key(model):
        owner, unnamed = split_adapter(model, key)
        if owner in (adapter, None):
            (own if owner else shared)[key] = _plain_key(unnamed)
    copies = set(own.values())  # A layer in modules_to_save has the key of its original.
    return own | {key: f"original.{x}" if x in copies else x for key, x in shared.items()}


def _plain_key(key: str) -> str:
    return without_wrappers(key).removeprefix("base_model.model.")


def _entries_to_save(model: Any, adapter: str, state: dict[str, Tensor]) -> dict[str, Tensor]:
    entries = {}
    for key, on_disk in _keys_on_disk(model, adapter).items():
        if split_adapter(model, key)[0]:
            entries[on_disk] = whole_of(state[key])
        elif not state[key].is_meta:
            entries[on_disk + _SAMPLE] = _sample_of(state[key])
        if key + SUBSTRATE in state:
            entries[on_disk + SUBSTRATE] = state[key + SUBSTRATE]
    return entries


def _sample_of(feedback: Tensor) -> Tensor:
    return whole_of(feedback).flatten()[:64].float().cpu()


def _is_unrelated(feedback: Tensor, sample: Tensor) -> bool:
    """Two Bs that are aligned to one W differ by about 0.4 of their norm, and two draws by 1.4."""
    own = sample if feedback.is_meta else _sample_of(feedback)
    return own.shape != sample.shape or bool((own - sample).norm() > 0.7 * sample.norm())


@contextmanager
def _feedback_hidden(model: nn.Module) -> Iterator[None]:
    """Leave B out of the ``state_dict`` of the model and of each part, which PEFT asks too."""

    def hide(names: list[str], _module: Any, state: dict[str, Any], prefix: str, _: Any) -> None:
        for name in names:
            state.pop(prefix + name, None)
            state.pop(prefix + name + SUBSTRATE, None)

    hidden, hooks = {id(layer.ensure_feedback()) for layer in every_layer(model).values()}, set()
    for module in model.modules():
        if names := [name for name, x in module.named_buffers(recurse=False) if id(x) in hidden]:
            hooks.add(module.register_state_dict_post_hook(partial(hide, names)).id)
    try:
        yield
    finally:
        for module in model.modules():  # PEFT may have copied some, along with their hooks.
            remove_state_dict_hooks(module, hooks)


def _write(tensors: dict[str, Tensor], folder: Path) -> None:
    """Write an adapter's file, and the note in its config."""
    from safetensors.torch import save_file

    note = {"folder": folder.as_posix(), "id": uuid.uuid4().hex}
    # Tied layers share their B, and safetensors refuses shared memory.
    copies = {key: each.contiguous().to("cpu", copy=True) for key, each in tensors.items()}
    save_file(copies, folder / _FILE, metadata={"format": "pt", "id": note["id"]})
    path = folder / "adapter_config.json"
    config = json.loads(path.read_text(encoding="utf-8"))
    config["auto_mapping"] = (config.get("auto_mapping") or {}) | {_NOTE: note}
    path.write_text(json.dumps(config, indent=2), encoding="utf-8")


def _id_of(file: Path) -> str | None:
    from safetensors import safe_open

    with safe_open(file, framework="pt") as stored:
        return (stored.metadata() or {}).get("id")
