"""What a spiking model costs for each sample."""

from typing import Any

from lightning.pytorch import LightningModule

from torchsal import count_operations


def log_costs(model: LightningModule, samples: int, *inputs: Any) -> None:
    """Add a test batch to ``test/spikes`` and ``test/synaptic_operations``, of all layers."""
    totals = count_operations(model, *inputs).total._asdict()
    logged = {f"test/{name}": value for name, value in totals.items()}
    model.log_dict(logged, on_step=False, on_epoch=True, batch_size=samples, sync_dist=True)
