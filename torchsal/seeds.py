"""Seeds derived from counters, so that a generator's whole state is a few integers."""

import hashlib
import math

import torch

from torchsal.checks import whole_number


def draw_seed() -> int:
    """Take a seed from torch's global generator."""
    return int(torch.randint(2**62, (), device="cpu"))


def derive_seed(*keys: int | str) -> int:
    """Return a 63-bit seed that is unrelated to that of any other keys."""
    digest = hashlib.blake2b(repr(keys).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def run_seed(seed: int | None) -> int:
    """Return a simulation's seed, derived from the given one or drawn from torch's generator."""
    return derive_seed(draw_seed() if seed is None else whole_number("seed", seed, minimum=0))


def seeded_generator(device: torch.device | str, *keys: int | str) -> torch.Generator:
    """Return a new generator whose seed is derived from these keys."""
    return torch.Generator(device).manual_seed(derive_seed(*keys))


def log_normal(normal: torch.Tensor, spread: float) -> torch.Tensor:
    """Turn standard normal numbers into factors of mean 1 with this standard deviation."""
    variance = math.log1p(spread**2)
    return (normal * math.sqrt(variance) - variance / 2).exp()
