"""The microcircuit's equations as they are written, with a matrix product on every step."""

import numpy as np
from scipy.special import expit

from torchsal.engine.kernels.noise import hash_counter, neuron_keys

WORD = 2**32


def kernel_noise(seed, step, neurons):
    """The kernel's uniform numbers, so that both versions draw the same spikes."""
    with np.errstate(over="ignore"):
        key = int(hash_counter(np.uint64(seed), step))
    draws = []
    for own in neuron_keys(-(-neurons // 4) * 4)[:neurons].tolist():
        x = (own ^ key) * 0x7FEB352D % WORD
        x = ((x ^ x >> 15) + (key >> 32)) * 0x846CA68B % WORD
        draws.append((x >> 1) / 2**31 + 1 / WORD)
    return np.array(draws)


def present(circuit, voltages, target, aligning, seed):
    """Show one pattern. Returns the read-out, and each layer's new W and B."""
    w, fb, b = (
        [getattr(layer, name).numpy().copy() for layer in circuit.layers]
        for name in ("weight", "feedback", "bias")
    )
    top, tau, window = len(w), circuit.tau_ref, circuit.window
    sizes = [*circuit.widths, *circuit.widths[2:]]
    cuts = np.cumsum(sizes)[:-1]
    spikes, basals, somas = np.zeros((circuit.steps, sum(sizes))), [], []

    def phi(u):
        return expit(u - np.log(tau))

    for t in range(circuit.steps):
        on = spikes[max(t - tau + 1, 0) : t].sum(0)
        psp = np.split(on, cuts)
        basals.append([w[k] @ psp[k] for k in range(top)])
        predicted = [b[k] + np.mean([v[k] for v in basals[-window:]], 0) for k in range(top)]
        u = [b[k] + basals[-1][k] for k in range(top)]
        inter = [each - 1e3 * aligning for each in u[1:]]
        for k in range(top - 1):
            coupling = 1 if aligning else circuit.apical
            u[k] = u[k] + coupling * fb[k + 1].T @ (psp[k + 2] - psp[top + 1 + k])
        if target is not None:
            u[-1] = u[-1] + circuit.nudge * (target - predicted[-1])
        somas.append(u)
        p = phi(np.concatenate([voltages, *u, *inter]))
        spikes[t] = (kernel_noise(seed, t, len(p)) < p) & (on == 0)

        fired = np.split(spikes[t], cuts)
        for k in range(top if target is not None and t >= window else 0):
            error = phi(np.mean([each[k] for each in somas[-window:]], 0)) - phi(predicted[k])
            w[k] += circuit.lrs[k] * np.outer(error, fired[k])
            fb[k] = w[k] if circuit.rule == "bp" else fb[k]
        x = np.split(np.exp(-np.arange(t, 0, -1) / tau) @ spikes[:t], cuts)
        for k in range(1, top if aligning else 0):
            fb[k] += circuit.sal_lr * (np.outer(fired[k + 1], x[k]) - np.outer(x[k + 1], fired[k]))
    return np.mean([each[-1] for each in somas[window:]], 0), w, fb
