"""Save B beside a PEFT adapter, and find it again.

PEFT saves all that an adapter holds and nothing of the base model, and warns of any key that it
does not know when it loads. It has no hook for either step. So a converted model gets a
``save_pretrained`` and a ``load_adapter`` of its own. They hide B from PEFT, and keep it in a file
beside PEFT's: the adapter's own, and that of the frozen layers, which took the longest to learn.

``PeftModel.from_pretrained`` runs no code of ours, and forgets which folder it read. All that it
keeps is the adapter's config, so saving leaves a *note* there, which ``convert`` follows:

- ``folder`` is where the file was saved.
- ``id`` is a random name, which the file carries too. Another adapter's file is thus never taken
  for it, and it can be recognised after a move.
- ``is_loaded`` is set, in memory only, once the file has been read. From then on it serves only
  layers that are converted later.
"""

import inspect
import json
import os
import uuid
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchsal.compat import remove_state_dict_hooks
from torchsal.huggingface.keys import feedback_by_key, load_entries, split_adapter, without_wrappers
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import every_layer
from torchsal.nn.layers.loading import SUBSTRATE
from torchsal.nn.layers.sharding import whole_of

_FILE = "adapter_feedback.safetensors"
# The note's key in the config's auto_mapping, the one field in which PEFT accepts any entry.
_NOTE = "torchsal_feedback"
# A PeftModel puts this before the base model's keys. A model of transformers has no such prefix.
_PREFIX = "base_model.model."


def locate_feedback(
    model: nn.Module, folder: str | os.PathLike[str] | None, adapter_name: str = "default"
) -> None:
    """Tell ``convert`` from which folder an adapter was loaded, so that it reads B from there.

    PEFT's ``from_pretrained`` does not record that. You need this only if the folder is no longer
    where it was saved, and ``convert`` says that it cannot find it.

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
    if folder is None:
        _set_note(configs[adapter_name], None)
    elif (file := Path(folder, _FILE).absolute()).is_file():
        _set_note(configs[adapter_name], {"folder": str(file.parent), "id": _id_of(file)})
    else:
        raise FileNotFoundError(f"{folder} has no {_FILE}, so no B was saved there.")


def adapted_models(model: nn.Module) -> list[Any]:
    """Return the modules in a model whose ``save_pretrained`` saves only adapters."""
    return [module for module in model.modules() if _saves_adapters(module)]


def require_feedback_files(model: Any, strict: bool) -> None:
    """Raise a ``ValueError``, or else warn, if an adapter's B was saved and cannot be found."""
    for name, config in model.peft_config.items():
        note = _note_of(config)
        if note and not note.get("is_loaded") and _find(note) is None:
            message = (
                f"The adapter {name!r} was saved with its feedback weights in {note['folder']}, "
                "and they are no longer there. Before convert, call torchsal.huggingface."
                f"locate_feedback(model, folder, {name!r}) with the adapter's present folder, or "
                "with None to draw a random B."
            )
            if strict:
                raise ValueError(message)
            warnings.warn(message, stacklevel=2)
            _set_note(config, None)


def load_feedback(model: Any, new: Collection[ReciprocalLayer]) -> None:
    """Follow each adapter's note. ``new`` are the layers that have just drawn their B."""
    active = _active_adapters(model)
    # All of the files have a B for the base model. That of an adapter in use comes last, and stays.
    for name in sorted(model.peft_config, key=lambda name: name in active):
        _follow_note(model, name, new)


def take_over_files(model: Any) -> None:
    """Give a model the methods that save and load B along with its adapters."""
    model.save_pretrained = partial(save_pretrained, model)
    model.load_adapter = partial(load_adapter, model)


def give_back_files(model: nn.Module) -> None:
    """Undo :func:`take_over_files` in all of a model, and drop the notes."""
    for module in model.modules():
        if saves_feedback(module):
            del module.save_pretrained, module.load_adapter
            for config in getattr(module, "peft_config", {}).values():
                _set_note(config, None)


def saves_feedback(module: nn.Module) -> bool:
    """Tell whether :func:`take_over_files` has been applied to a module."""
    return getattr(vars(module).get("save_pretrained"), "func", None) is save_pretrained


def save_pretrained(model: Any, save_directory: Any, *args: Any, **kwargs: Any) -> Any:
    """Run the model's own method of this name, and then write B beside each adapter."""
    save = partial(type(model).save_pretrained, model, save_directory)
    if not _saves_adapters(model):  # They have been merged or deleted, so all of it is saved.
        return save(*args, **kwargs)
    options = _by_name(save, args, kwargs)
    keys = feedback_by_key(model, every_layer(model).values())
    state = model.state_dict()
    if (given := kwargs.get("state_dict")) is not None:  # A trainer may have gathered the shards.
        state |= given
        kwargs["state_dict"] = {k: given[k] for k in given if k.removesuffix(SUBSTRATE) not in keys}
    for config in model.peft_config.values():
        _set_note(config, None)
    with _feedback_hidden(model):
        result = save(*args, **kwargs)

    for name, folder in _folders(model, save_directory, options.get("selected_adapters")).items():
        tensors = {
            on_disk + ending: whole_of(state[key + ending])
            for key, on_disk in _keys_on_disk(model, name, keys).items()
            for ending in ("", SUBSTRATE)
            if key + ending in state
        }
        if options.get("is_main_process", True):
            _write(tensors, folder)
    return result


def load_adapter(model: Any, *args: Any, **kwargs: Any) -> Any:
    """Run the model's own method of this name, and then read B from the same folder."""
    load = partial(type(model).load_adapter, model)
    options = _by_name(load, args, kwargs)
    source = options.get("model_id") or options.get("peft_model_id")
    subfolder = (options.get("adapter_kwargs") or options).get("subfolder")
    name, folder = options.get("adapter_name") or "default", Path(source or "", subfolder or "")
    has_file = source is not None and (folder / _FILE).is_file()
    is_new = name not in getattr(model, "peft_config", ())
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
        locate_feedback(model, folder, name)
        if not is_new:  # The layers of a new adapter have no B until the next convert.
            _follow_note(model, name, ())
    return result


def _by_name(method: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    return kwargs | inspect.signature(method).bind(*args, **kwargs).arguments


def _saves_adapters(module: nn.Module) -> bool:
    """Tell whether this is a ``PeftModel``, or a model of transformers with its own adapters."""
    kind = type(module)
    has_adapters = hasattr(kind, "get_base_model") or vars(module).get("_hf_peft_config_loaded")
    return bool(has_adapters) and hasattr(kind, "load_adapter")


def _active_adapters(model: Any) -> list[str]:
    active = model.active_adapters
    return active() if callable(active) else active


def _folders(model: Any, root: Any, selected: list[str] | None) -> dict[str, Path]:
    """Return the folder into which ``save_pretrained`` has put each adapter."""
    if not hasattr(type(model), "get_base_model"):
        return {_active_adapters(model)[0]: Path(root)}
    names = model.peft_config if selected is None else selected
    return {name: Path(root, "" if name == "default" else name) for name in names}


def _keys_on_disk(model: Any, adapter: str, keys: Collection[str]) -> dict[str, str]:
    """Map the model's keys to those in an adapter's file, which leaves out the other adapters.

    As in PEFT's own file, they do not depend on the adapter's name, or on what else is loaded.
    """
    own, shared = dict[str, str](), dict[str, str]()
    for key in keys:
        owner, unnamed = split_adapter(model, key)
        if owner in (adapter, None):
            (own if owner else shared)[key] = _plain_key(unnamed)
    copies = set(own.values())  # A layer in modules_to_save has the key of its original.
    return own | {key: f"original.{x}" if x in copies else x for key, x in shared.items()}


def _plain_key(key: str) -> str:
    return without_wrappers(key).removeprefix(_PREFIX)


def _follow_note(model: Any, name: str, new: Collection[ReciprocalLayer]) -> None:
    """Load an adapter's file. One that is not in use leaves the base model's present B alone."""
    from safetensors.torch import load_file

    note = _note_of(model.peft_config[name])
    if note is None or (file := _find(note)) is None:
        return
    own, every = feedback_by_key(model, new), feedback_by_key(model, every_layer(model).values())
    if not note.get("is_loaded"):
        is_active = name in _active_adapters(model)
        own |= {k: every[k] for k in every if is_active or split_adapter(model, k)[0] == name}
    # Where PEFT has chosen the keys, that of a bare weight's B has kept the adapter's name.
    stored = {
        _plain_key(key).replace(f".{name}_feedback", ".feedback"): each
        for key, each in load_file(file).items()
    }
    keys = _keys_on_disk(model, name, every)
    saved = {
        key + ending: stored[on_disk + ending]
        for key, on_disk in keys.items()
        for ending in ("", SUBSTRATE)
        if on_disk + ending in stored
    }
    # Layers that were left out of the conversion when the file was saved are no loss.
    load_entries(model, {key: own[key] for key in own if key in saved}, saved, file)
    note["is_loaded"] = True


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
    """Write an adapter's B, and the note in its config."""
    from safetensors.torch import save_file

    note = {"folder": str(folder.absolute()), "id": uuid.uuid4().hex}
    # Tied layers share their B, and safetensors refuses shared memory.
    copies = {key: each.contiguous().to("cpu", copy=True) for key, each in tensors.items()}
    save_file(copies, folder / _FILE, metadata={"format": "pt", "id": note["id"]})
    path = folder / "adapter_config.json"
    config = json.loads(path.read_text(encoding="utf-8"))
    config["auto_mapping"] = (config.get("auto_mapping") or {}) | {_NOTE: note}
    path.write_text(json.dumps(config, indent=2), encoding="utf-8")


def _note_of(config: Any) -> dict[str, Any] | None:
    return (config.auto_mapping or {}).get(_NOTE)


def _set_note(config: Any, note: dict[str, Any] | None) -> None:
    others = {key: each for key, each in (config.auto_mapping or {}).items() if key != _NOTE}
    config.auto_mapping = (others | {_NOTE: note}) if note else (others or None)


def _find(note: dict[str, Any]) -> Path | None:
    """Return the file with a note's id: in its folder, beside that, or in the working directory."""
    folder = Path(note["folder"])
    patterns = _FILE, f"*/{_FILE}", f"*/*/{_FILE}"
    nearby = (root.glob(pattern) for pattern in patterns for root in (folder.parent, Path()))
    files = chain([folder / _FILE], chain.from_iterable(nearby))
    return next((file for file in files if _has_id(file, note["id"])), None)


def _has_id(file: Path, wanted: str | None) -> bool:
    from safetensors import SafetensorError

    try:
        return file.is_file() and _id_of(file) == wanted
    except (OSError, SafetensorError):
        return False


def _id_of(file: Path) -> str | None:
    from safetensors import safe_open

    with safe_open(file, framework="pt") as stored:
        return (stored.metadata() or {}).get("id")
