"""Finding out what a network does to a shape, without running it on real numbers."""

import copy
from dataclasses import dataclass

import torch
from torch import nn

from fisbe_train.errors import InputError
from fisbe_train.geometry.shapes import Shape


@dataclass(frozen=True)
class Geometry:
    """A network's output channels, and the voxels that it trims from each end of each axis."""

    features: int
    trim: Shape


def probe(
    network: nn.Module, channels: int, shape: Shape, setting: str, training: bool = False
) -> Geometry:
    """Measure `network` on inputs of `shape`, or say which sizes `setting` could have instead."""
    ghost = copy.deepcopy(network).train(training).to("meta")
    try:
        return _measure(ghost, channels, shape, "meta")
    except Exception:  # the shape does not fit, or the network needs real numbers
        pass
    try:
        with torch.random.fork_rng(devices=[]):
            return _measure(copy.deepcopy(network).train(training).cpu(), channels, shape, "cpu")
    except Exception as error:  # a network can raise anything
        cause = (str(error).splitlines() or [type(error).__name__])[0]
    sides = sorted(
        range(max(1, max(shape) - 16), max(shape) + 97), key=lambda s: abs(s - max(shape))
    )
    fit = next((side for side in sides if _fits(ghost, channels, side)), None)
    cure = f"Set {setting} to {fit}." if fit else f"Check its in_channels, and {setting}."
    raise InputError(f"The network cannot take {channels} channels of {shape} ({cause}). {cure}")


def _fits(ghost: nn.Module, channels: int, side: int) -> bool:
    try:
        _measure(ghost, channels, (side, side, side), "meta")
    except Exception:
        return False
    return True


def _measure(network: nn.Module, channels: int, shape: Shape, device: str) -> Geometry:
    with torch.no_grad():
        output = network(torch.zeros(2 if network.training else 1, channels, *shape, device=device))
    if not isinstance(output, torch.Tensor) or output.ndim != 5:
        raise ValueError("it must return one (B, features, Z, Y, X) tensor")
    z, y, x = (before - after for before, after in zip(shape, output.shape[2:]))
    if min(z, y, x) < 0 or z % 2 or y % 2 or x % 2:
        raise ValueError(f"its output of {tuple(output.shape[2:])} is not the input's center")
    return Geometry(output.shape[1], (z // 2, y // 2, x // 2))
