"""CUDA devices without hardware.

Within `SimulatedCuda()`, `device="cuda"` gives tensors that say they are on a GPU and keep their
numbers on the host. They obey CUDA's rules of placement, and the device accounts for its memory,
its operations and its traffic with the host. torchmix itself is not patched.

It knows nothing of speed, of the workspace inside an operation, or of fragmented memory.
"""

import functools
import weakref
from collections import Counter
from contextlib import ExitStack
from types import SimpleNamespace
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

HOST = torch.device("cpu")
_IN_CORE = [torch.device("meta", index) for index in range(2)]
# They take positions from the host.
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# They take a number as a host tensor without axes, as every pointwise operation does.
_FILLING = {"fill", "fill_", "masked_fill", "masked_fill_", "where", *_INDEXING}
# The host waits for their result, its size or its error code.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2"}
_WAITING |= {"_linalg_check_errors", "_linalg_eigh"}
_FLOAT_ONLY = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}
_NO_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view"}


class DeviceTensor(torch.Tensor):
    """To Python it is on cuda:N. To PyTorch's core, which may lack CUDA, it is on meta:N."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda = True
    is_meta = False

    @staticmethod
    def __new__(cls, numbers, device, allocation):
        strided = numbers.layout == torch.strided
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            numbers.shape,
            strides=numbers.stride() if strided else None,
            storage_offset=numbers.storage_offset() if strided else None,
            dtype=numbers.dtype,
            device=_IN_CORE[device.index],
        )
        tensor.numbers = numbers
        tensor.place = device
        tensor.allocation = allocation
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError(f"{operation} on a tensor that has outlived its simulated device.")

    @property
    def device(self):
        return self.place

    @property
    def layout(self):
        return self.numbers.layout

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=self.device)

    def __repr__(self):
        return f"DeviceTensor({tuple(self.shape)}, {self.device})"

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(twin) if isinstance(self, torch.nn.Parameter) else twin

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError(f"can't convert {self.device} device type tensor to numpy.")


class _Allocation:
    """The bytes that a tensor shares with its views. They are free when the last one dies."""

    def __init__(self, gpu, size):
        self.gpu = gpu
        self.size = size
        gpu.allocated += size
        gpu.peak = max(gpu.peak, gpu.allocated)

    def __del__(self):
        self.gpu.allocated -= self.size


class SimulatedCuda(TorchDispatchMode):
    """Two devices, which share `memory` bytes. `claimed` is the size that they report."""

    def __init__(self, memory=16 * 2**30, claimed=None):
        super().__init__()
        self.memory = memory
        self.claimed = claimed or memory
        self.allocated = 0
        self.peak = 0
        self.refusals = 0  # of an allocation
        self.reads = 0  # times that the host waited for a result
        self.uploaded = 0  # bytes
        self.operations = Counter()
        self._allocations = weakref.WeakValueDictionary()
        self._exits = []

    def __enter__(self):
        stack = ExitStack()
        if not self._exits:
            self._pose_as_cuda(stack)
        self._exits.append(stack)
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._exits.pop().close()

    def _pose_as_cuda(self, stack):
        answers = {
            "_lazy_init": lambda: None,
            "is_available": lambda: True,
            "device_count": lambda: len(_IN_CORE),
            "current_device": lambda: 0,
            "mem_get_info": lambda device=None: (self.claimed - self.allocated, self.claimed),
            "get_device_properties": lambda device: SimpleNamespace(total_memory=self.claimed),
            "memory_allocated": lambda device=None: self.allocated,
            "memory_reserved": lambda device=None: self.allocated,
            "get_rng_state": lambda device=None: torch.get_rng_state(),
            "set_rng_state": lambda state, device=None: None,
        }
        stack.enter_context(mock.patch.multiple(torch.cuda, **answers))
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        stack.enter_context(mock.patch.object(torch.Tensor, "to", _moved))
        for name in ("tensor", "as_tensor"):
            stack.enter_context(mock.patch.object(torch, name, _via_host(getattr(torch, name))))
        sparse = functools.partial(self._sparse, torch.sparse_coo_tensor)
        stack.enter_context(mock.patch.object(torch, "sparse_coo_tensor", sparse))
        # Lists of positions, too, are then made on the host and moved.
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)

    def _sparse(self, build, indices, values, size, device, **options):
        if device == HOST:
            return build(indices, values, size, **options)
        assert indices.device == values.device == device
        return self._wrapped(build(indices.numbers, values.numbers, size, **options), device)

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and the guard against it is slow

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = []
        plain_args = _unwrapped(args, tensors)
        plain_kwargs = {key: _unwrapped(value, tensors) for key, value in kwargs.items()}
        source = next((each.device for each in tensors if type(each) is DeviceTensor), None)
        asked = kwargs.get("device")
        target = (source or HOST) if asked is None else self._resolved(asked)
        if source is None and target is HOST:
            return operation(*args, **kwargs)

        name, launches, in_place = _traits(operation)
        if name == "copy_":
            self._count_copy(args[1], args[0].device)
        elif name == "_to_copy":
            self._count_copy(args[0], target)
        elif source is not None:
            _check_placement(operation, name, args, kwargs, tensors, source)
        self.reads += name in _WAITING or (name in _INDEXING and _has_mask(args[1]))
        if launches:
            self.operations[name] += 1

        if "device" in kwargs:
            plain_kwargs["device"] = HOST
        result = operation(*plain_args, **plain_kwargs)
        if in_place:
            return self._changed(operation, args, kwargs, result, tensors)
        return result if target == HOST else self._wrapped(result, target)

    def _resolved(self, device):
        if device.type == "cpu":
            return HOST
        return torch.device("cuda", device.index or 0)

    def _count_copy(self, tensor, target):
        if tensor.is_cpu and target != HOST:
            self.uploaded += tensor.numel() * tensor.element_size()
        self.reads += tensor.is_cuda and target == HOST

    def _wrapped(self, result, device):
        if isinstance(result, torch.Tensor):
            return DeviceTensor(result, device, self._allocation(result))
        if isinstance(result, (list, tuple)):
            return type(result)(self._wrapped(each, device) for each in result)
        return result

    def _changed(self, operation, args, kwargs, result, tensors):
        """The arguments that an operation wrote to, whose shapes it may have changed."""
        if isinstance(result, tuple):
            return tuple(self._changed(operation, args, kwargs, each, tensors) for each in result)
        for tensor in tensors:
            if getattr(tensor, "numbers", tensor) is result:
                if (tensor.shape, tensor.stride()) != (result.shape, result.stride()):
                    return_and_correct_aliasing(operation, args, kwargs, tensor)
                return tensor
        return result

    def _allocation(self, numbers):
        if numbers.layout != torch.strided or numbers._is_zerotensor():
            return None
        storage = numbers.untyped_storage()
        allocation = self._allocations.get(storage._cdata)
        if allocation is None:
            if self.allocated + storage.nbytes() > self.memory:
                self.refusals += 1
                raise torch.cuda.OutOfMemoryError("CUDA out of memory.")
            allocation = self._allocations[storage._cdata] = _Allocation(self, storage.nbytes())
        return allocation


def _for_core(device):
    return _IN_CORE[device.index or 0] if device.type == "cuda" else device


def _moved(tensor, *args, copy=False, **kwargs):
    device, dtype, _, _ = torch._C._nn._parse_to(*args, **kwargs)
    return torch._C.TensorBase.to(tensor, device and _for_core(device), dtype, copy=copy)


def _via_host(build):
    def built(data, dtype=None, device=None):
        tensor = build(data, dtype=dtype)
        return tensor if device is None else tensor.to(device)

    return built


@functools.cache
def _traits(operation):
    """Its name, whether it launches a kernel, and whether it writes to an argument."""
    name = operation.overloadpacket.__name__
    return name, not operation.is_view and name not in _NO_KERNEL, operation._schema.is_mutable


def _unwrapped(value, tensors):
    """With host numbers for device tensors. All tensors are also appended to `tensors`."""
    if isinstance(value, torch.Tensor):
        tensors.append(value)
        return value.numbers if type(value) is DeviceTensor else value
    if isinstance(value, (list, tuple)):
        return [_unwrapped(each, tensors) for each in value]
    return value


def _has_mask(indices):
    return any(index is not None and index.dtype == torch.bool for index in indices)


def _check_placement(operation, name, args, kwargs, tensors, device):
    if kwargs.get("generator") is not None:
        raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
    if name in _FLOAT_ONLY and not tensors[0].is_floating_point():
        raise RuntimeError(f'"{name}_cuda" not implemented for {tensors[0].dtype}')
    for tensor in tensors:
        if tensor.device != device and not _may_be_on_host(tensor, operation, name, args):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {operation} found {device} "
                f"and {tensor.device}."
            )


def _may_be_on_host(tensor, operation, name, args):
    if not tensor.is_cpu:
        return False
    if tensor is args[0] and (name in _INDEXING or operation._schema.is_mutable):
        return False
    if name in _INDEXING and any(tensor is index for index in args[1]):
        return True
    return tensor.ndim == 0 and (name in _FILLING or torch.Tag.pointwise in operation.tags)
