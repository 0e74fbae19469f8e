"""The old forms of neurons, spiking layers and networks."""

PATHS: dict[str, object] = {
    "torchsal.engine.jobs.populations.Activity": "torchsal.engine.Activity",
    "torchsal.engine.jobs.populations.Network": "torchsal.engine.Network",
    "torchsal.engine.layered.Copies": "torchsal.engine.layered.Copies",
    "torchsal.engine.network.Activity": "torchsal.engine.Activity",
    "torchsal.engine.network.Network": "torchsal.engine.Network",
    "torchsal.kernels.AlphaPSP": "torchsal.AlphaPSP",
    "torchsal.kernels.ExpPSP": "torchsal.ExpPSP",
    "torchsal.kernels.ExpWindow": "torchsal.ExpWindow",
    "torchsal.kernels.RectPSP": "torchsal.RectPSP",
    "torchsal.kernels.TriangularWindow": "torchsal.TriangularWindow",
    "torchsal.networks.boltzmann.BoltzmannMachine": "torchsal.BoltzmannMachine",
    "torchsal.networks.calibration.SensorCalibration": (
        "torchsal.networks.calibration.SensorCalibration"
    ),
    "torchsal.networks.microcircuit.Microcircuit": "torchsal.Microcircuit",
    "torchsal.networks.sampling.network.SamplingNetwork": "torchsal.SamplingNetwork",
    "torchsal.networks.sampling.teaching.Patterns": "torchsal.networks.sampling.teaching.Patterns",
    "torchsal.networks.sampling.teaching.Target": "torchsal.networks.sampling.teaching.Target",
    "torchsal.networks.sampling.wake_sleep.WakeSleep": "torchsal.WakeSleep",
    "torchsal.neuron.lif.LIFState": "torchsal.neuron.lif.LIFState",
    "torchsal.neuron.psps.AlphaPSP": "torchsal.AlphaPSP",
    "torchsal.neuron.psps.ExpPSP": "torchsal.ExpPSP",
    "torchsal.neuron.psps.RectPSP": "torchsal.RectPSP",
    "torchsal.neuron.windows.ExpWindow": "torchsal.ExpWindow",
    "torchsal.neuron.windows.TriangularWindow": "torchsal.TriangularWindow",
    "torchsal.nn.spiking.base.RecurrentState": "torchsal.nn.spiking.base.RecurrentState",
    "torchsal.nn.spiking.coding.Readout": "torchsal.Readout",
    "torchsal.nn.spiking.coding.SpikeEncoder": "torchsal.SpikeEncoder",
    "torchsal.nn.spiking.delays.Delays": "torchsal.nn.spiking.delays.Delays",
    "torchsal.nn.spiking.filter.PSPFilter": "torchsal.PSPFilter",
    "torchsal.nn.spiking.glm.GLM": "torchsal.GLM",
    "torchsal.nn.spiking.layers.RecurrentState": "torchsal.nn.spiking.base.RecurrentState",
    "torchsal.nn.spiking.layers.SpikingConv2d": "torchsal.SpikingConv2d",
    "torchsal.nn.spiking.layers.SpikingLinear": "torchsal.SpikingLinear",
    "torchsal.nn.spiking.lif.LIF": "torchsal.LIF",
    "torchsal.nn.spiking.operations.OperationCounts": (
        "torchsal.nn.spiking.operations.OperationCounts"
    ),
    "torchsal.nn.spiking.operations.Operations": "torchsal.nn.spiking.operations.Operations",
}
