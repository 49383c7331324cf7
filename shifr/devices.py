"""What a device can do."""

import torch


def finest_dtype(device: torch.device | None) -> torch.dtype:
    """float64, unless the device has none, as is so for Apple's MPS."""
    if device is None or device.type == "cpu":
        return torch.float64
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def widened(values: torch.Tensor) -> torch.Tensor:
    """The values in the finest precision of their device."""
    return values.to(finest_dtype(values.device))
