"""A pretend CUDA card, on which the project takes its CUDA path without a GPU.

Tensors stay on the CPU. Those that were sent to the card report `cuda:0`, refuse to mix with the others, and run out of
its memory. No CUDA kernel runs, and private parts of PyTorch are used. Import the project's modules before entering.
"""

import os
import weakref
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
_CPU, _CUDA = torch.device("cpu"), torch.device("cuda", 0)
_COPYING = {aten.copy_, aten._to_copy, aten._has_compatible_shallow_copy_type}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class Card(TorchDispatchMode):
    """Sees every tensor operation, and keeps the books. Sizes are in bytes."""

    def __init__(self, memory):
        super().__init__()
        self.memory = memory
        self.taken = 0  # by other programs
        self.fraction = 1.0  # of the memory, that this process may use
        self.used = 0
        self.peak = 0
        self.pinned = 0  # of the host's memory
        self._storages = set()
        self._computing = False  # within an operation, every tensor is the CPU tensor that it really is

    def holds(self, tensor):
        return not self._computing and tensor.untyped_storage()._cdata in self._storages

    def free(self):
        return self.memory - self.taken - self.used

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        inputs = _tensors([*args, *kwargs.values()])
        on_card = [self.holds(tensor) for tensor in inputs]
        if any(on_card) and not all(on_card):
            _refuse_to_mix(op, inputs, on_card)

        # The result goes where it is sent, or else where the inputs are.
        if kwargs.get("device"):
            in_backward = torch._C._current_graph_task_id() >= 0  # whose C++ formulas see only CPU tensors
            to_card = kwargs["device"].type == "cuda" or in_backward
        else:
            to_card = any(on_card) and op is not aten.copy_.default
        if to_card and kwargs.get("device"):
            kwargs["device"] = _CPU

        self._computing = True
        try:
            result = _compute(op, args, kwargs)
        finally:
            self._computing = False

        if to_card:
            for tensor in _tensors([result]):
                self._allocate(tensor.untyped_storage())
        return result

    def _allocate(self, storage):
        key, size = storage._cdata, storage.nbytes()
        if key in self._storages:
            return
        if size > self.free() or self.used + size > self.fraction * self.memory:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        self._storages.add(key)
        self.used += size
        self.peak = max(self.peak, self.used)
        weakref.finalize(storage, self._release, key, size)

    def _release(self, key, size):
        self._storages.discard(key)
        self.used -= size


def _compute(op, args, kwargs):
    """A card adds up a 16-bit product in float32. So do we, since many CPUs are far slower in 16 bits."""
    if op is aten.mm.default and args[0].dtype == args[1].dtype:
        return op(args[0].float(), args[1].float()).to(args[0].dtype)
    return op(*args, **kwargs)


def _tensors(values):
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors(value)
    return found


def _refuse_to_mix(op, inputs, on_card):
    """CUDA takes a CPU tensor only to copy it, as an index, or as a single number. A fused optimiser takes none."""
    if op.overloadpacket in _COPYING or (op.overloadpacket in _INDEXING and on_card[0]):
        return
    left_behind = [tensor for tensor, there in zip(inputs, on_card) if not there]
    if "_fused_" in op.__name__ or any(tensor.dim() for tensor in left_behind):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {op}")


def _tensor_methods(card):
    """What C++ would get wrong, since it sees only CPU tensors."""
    real = torch._C.TensorBase

    def device(tensor):
        return _CUDA if card.holds(tensor) else real.device.__get__(tensor)

    def to(tensor, *args, copy=False, **kwargs):
        if args and torch.is_tensor(args[0]):
            device, dtype = args[0].device, args[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        if device is None or device.type == tensor.device.type:
            return real.to(tensor, dtype or tensor.dtype, copy=copy)
        return aten._to_copy(tensor, device=device, dtype=dtype or tensor.dtype)

    def numpy(tensor, **kwargs):
        if card.holds(tensor):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        return real.numpy(tensor, **kwargs)

    def new_tensor(tensor, data, **kwargs):
        return torch.tensor(data, **{"dtype": tensor.dtype, "device": tensor.device} | kwargs)

    def pin_memory(tensor):
        card.pinned += tensor.nbytes
        return tensor

    def cpu(tensor):
        return tensor.to("cpu")

    return dict(device=property(device), to=to, cpu=cpu, numpy=numpy, new_tensor=new_tensor, pin_memory=pin_memory)


def _cuda_functions(card, capability):
    """What torch.cuda would ask the driver."""
    return dict(
        _lazy_init=lambda: None,
        is_available=lambda: True,
        current_device=lambda: 0,
        get_device_name=lambda *_: "Pretend GPU",
        get_device_capability=lambda *_: capability,
        is_current_stream_capturing=lambda: False,
        mem_get_info=lambda *_: (card.free(), card.memory),
        memory_allocated=lambda *_: card.used,
        memory_reserved=lambda *_: card.used,
        max_memory_reserved=lambda *_: card.peak,
        max_memory_allocated=lambda *_: card.peak,
        reset_peak_memory_stats=lambda *_: setattr(card, "peak", card.used),
        synchronize=lambda *_: None,
        set_per_process_memory_fraction=lambda fraction: setattr(card, "fraction", fraction),
        get_rng_state=lambda *_: torch.get_rng_state(),
        set_rng_state=lambda *_: None,
    )


@contextmanager
def pretend_gpu(capability=(8, 6), memory=2**32):
    """Within this there is a card of that compute capability, with so many bytes. Gives the `Card`."""
    card = Card(memory)
    with ExitStack() as stack:
        # Let C++ accept the name "cuda", and have torch.tensor(..., device="cuda") make its copy where we see it.
        torch._C._ensureCUDADeviceGuardSet()
        torch._C._set_only_lift_cpu_tensors(True)
        stack.callback(torch._C._set_only_lift_cpu_tensors, False)

        stack.enter_context(mock.patch.multiple(torch.Tensor, **_tensor_methods(card)))
        stack.enter_context(mock.patch.multiple(torch.cuda, **_cuda_functions(card, capability)))
        stack.enter_context(mock.patch.dict(os.environ, HF_DEACTIVATE_ASYNC_LOAD="1"))  # a mode sees only its thread
        yield stack.enter_context(card)
