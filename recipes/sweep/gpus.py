"""Which GPUs the jobs of a sweep would use, so that they do not all crowd onto one."""

import os
from collections.abc import Sequence

from .grid import Point


def share_out(points: Sequence[Point]) -> list[str | None]:
    """Return an entry for each run that the GPUs can take at a time, or none if no run uses one.

    An entry is the value of ``CUDA_VISIBLE_DEVICES`` that gives its run a GPU of its own. It is
    None where there is nothing to choose, or where the runs choose their devices themselves.
    """
    points = [each for each in points if _trainer_option(each, "accelerator", "auto") != "cpu"]
    if not points:
        return []
    from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator

    count = CUDAAccelerator.auto_device_count()
    if count > 1 and all(_trainer_option(each, "devices", "1") == "1" for each in points):
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        return [*(visible.split(",") if visible else map(str, range(count)))][:count]
    if count or any(_trainer_option(each, "accelerator", "auto") != "auto" for each in points):
        return [None]
    return [None] if MPSAccelerator.is_available() and not _are_spiking(points) else []


def _trainer_option(point: Point, name: str, default: str) -> str:
    return str(point.settings.get(f"trainer.{name}", default))


def _are_spiking(points: Sequence[Point]) -> bool:
    """Whether all points have spiking models, which stay on the CPU of a Mac.

    Only a built model can tell, so each config's is built once. One that fails counts as not
    spiking, and its own run reports the error.
    """
    from lightning.pytorch import LightningModule

    from ..class_paths import with_public_paths
    from ..runs.config_files import read_config
    from ..training.accelerators import is_spiking
    from ..training.parsing import build_section
    from ..training.process import find_local_modules

    find_local_modules()
    for config, class_path in {(x.config, x.settings.get("model.class_path")) for x in points}:
        section = with_public_paths(read_config(config).get("model") or {})
        section = section if section.get("class_path") == class_path else {"class_path": class_path}
        try:
            if not is_spiking(build_section(LightningModule, section)):
                return False
        except (ValueError, MemoryError, RuntimeError):
            return False
    return True
