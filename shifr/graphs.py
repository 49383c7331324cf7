"""Finding out which tensors a result could be differentiated by."""

from typing import Any

import torch


def leaves(*results: Any) -> list[torch.Tensor]:
    """The tensors that `backward()` on any of the results would give a gradient to."""
    tensors = [result for result in results if torch.is_tensor(result) and result.requires_grad]
    found = {id(tensor): tensor for tensor in tensors if tensor.grad_fn is None}
    waiting = [tensor.grad_fn for tensor in tensors]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable"):
            found[id(node.variable)] = node.variable
        waiting.extend(parent for parent, _ in node.next_functions)
    return list(found.values())
