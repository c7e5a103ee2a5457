"""Takes a GradScaler's step over, so that all workers skip it or none does.

A scaler that has found an overflow would not call `step` on that worker alone. An optimizer that
says that it supports scaling is always called, and finds `grad_scale` and `found_inf` on itself.
"""

import contextlib
from collections.abc import Generator
from typing import Any

_SUPPORT = "_step_supports_amp_scaling"


@contextlib.contextmanager
def always_called(optimizer: Any) -> Generator[None]:
    before = vars(optimizer).get(_SUPPORT)
    setattr(optimizer, _SUPPORT, True)
    try:
        yield
    finally:
        if before is None:
            delattr(optimizer, _SUPPORT)
        else:
            setattr(optimizer, _SUPPORT, before)


def unscale(optimizer: Any) -> bool | None:
    """Whether the scaler has found an overflow, or None if this step does not come from one."""
    if (found := getattr(optimizer, "found_inf", None)) is None:
        return None
    if optimizer.grad_scale is not None:  # otherwise the program has called `unscale_`
        factor = optimizer.grad_scale.double().reciprocal().item()
        for parameter in (one for group in optimizer.param_groups for one in group["params"]):
            if parameter.grad is not None:
                parameter.grad.mul_(factor)
    optimizer.grad_scale = optimizer.found_inf = None
    return bool(found)
