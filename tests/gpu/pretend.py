"""A pretend "cuda" device, which holds real data on the host and enforces CUDA's rules.

`pytest --pretend-gpu` installs it for the whole process. It runs eager code only. It refuses mixed
devices, and what has no deterministic kernel on CUDA once determinism is asked for.
"""

import collections
import contextlib
import ctypes
import sys
import weakref
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

from evoxels_nn.backend.compile import compilation

aten = torch.ops.aten
CUDA = torch.device("cuda", 0)
log = collections.Counter()  # of "launch", "h2d", "d2h" and "sync"


def _operators(names):
    return {getattr(aten, name) for name in names.split()}


_INDEXING = _operators("index index_put index_put_ _index_put_impl_")
_TAKE_HOST_SCALARS = _INDEXING | _operators(
    "fill_ masked_fill masked_fill_ where floor_divide rsub"
)
_WAIT_FOR_THE_DEVICE = _operators(
    "_local_scalar_dense nonzero equal allclose masked_select _unique2 bincount "
    "_linalg_check_errors _linalg_eigh _linalg_svd"
)
_LAUNCH_NOTHING = _operators(
    "empty empty_like new_empty empty_strided new_empty_strided _unsafe_view _local_scalar_dense"
)
# From the documentation of torch.use_deterministic_algorithms.
_NOT_DETERMINISTIC = _operators(
    "avg_pool3d_backward _adaptive_avg_pool2d_backward _adaptive_avg_pool3d_backward "
    "adaptive_max_pool2d_backward max_pool3d_with_indices_backward upsample_linear1d_backward "
    "upsample_bilinear2d_backward upsample_bicubic2d_backward upsample_trilinear3d_backward "
    "reflection_pad1d_backward reflection_pad2d_backward reflection_pad3d_backward "
    "nll_loss2d_forward put_ histc grid_sampler_2d_backward grid_sampler_3d_backward"
)


class Memory:
    """The bytes on the device."""

    def __init__(self):
        self.now, self.peak, self._held = 0, 0, set()

    def track(self, tensor):
        storage = tensor.untyped_storage()
        if storage._cdata in self._held:
            return
        self._held.add(storage._cdata)
        self.now += storage.nbytes()
        self.peak = max(self.peak, self.now)
        weakref.finalize(storage, self._free, storage._cdata, storage.nbytes())

    def _free(self, key, size):
        self._held.discard(key)
        self.now -= size


memory = Memory()


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = host.shape, host.stride(), host.storage_offset()
        tensor = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=CUDA)
        tensor.host = host
        memory.track(host)
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")

    def __repr__(self):
        return f"cuda:{self.host!r}"

    def __format__(self, spec):
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def __deepcopy__(self, memo):
        return memo.setdefault(id(self), _rebuild(*self._parts()))

    def __reduce_ex__(self, protocol):
        return _rebuild, self._parts()

    def _parts(self):
        return self.detach().cpu(), self.requires_grad, isinstance(self, torch.nn.Parameter)


OnDevice.__module__ = "torch"  # opt_einsum picks its backend by this


def _rebuild(host, requires_grad, is_parameter):
    tensor = host.to(CUDA).requires_grad_(requires_grad)
    return torch.nn.Parameter(tensor, requires_grad) if is_parameter else tensor


class _Mode(TorchDispatchMode):
    """Sees the factories too, which have no tensor among their arguments."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _run(function, args, kwargs):
    packet, target = function.overloadpacket, kwargs.get("device")
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    from_device = any(isinstance(x, OnDevice) for x in tensors)
    to_device = from_device if target is None else torch.device(target).type == "cuda"
    is_fake = any(type(x).__name__ == "FakeTensor" for x in tensors)
    if is_fake or not (from_device or to_device or packet is aten.to):
        return function(*args, **kwargs)
    if (key := _composite_key(function)) is not None:
        with _Mode():
            return function._op_dk(key, *args, **kwargs)
    if function is aten._conj.default:
        return OnDevice(args[0].host.conj_physical())
    if packet is aten.copy_:
        to_device, from_device = (isinstance(x, OnDevice) for x in args[:2])
    is_copy = packet in (aten.copy_, aten._to_copy)
    if from_device and not is_copy:
        _refuse_mixed_devices(function, args, kwargs, tensors)
    _refuse_generators_and_chance(function, kwargs, to_device)
    log["h2d"] += is_copy and to_device and not from_device
    log["d2h"] += is_copy and from_device and not to_device
    log["sync"] += _waits(packet, args)
    log["launch"] += not function.is_view and packet not in _LAUNCH_NOTHING
    host_args, host_kwargs = tree_map(_on_host, (args, kwargs))
    if target is not None and to_device:
        host_kwargs["device"] = torch.device("cpu")
    result = function(*host_args, **host_kwargs)
    if packet is aten.copy_:
        return args[0]
    if not to_device:
        return result
    result = tree_map(lambda x: OnDevice(x) if isinstance(x, torch.Tensor) else x, result)
    return return_and_correct_aliasing(function, args, kwargs, result) if from_device else result


def _composite_key(function):
    """For an operator that is made of others, as all of the library's are."""
    if function.namespace != "aten":
        return torch.DispatchKey.CompositeExplicitAutograd
    if torch._C._dispatch_has_kernel_for_dispatch_key(function.name(), "CompositeImplicitAutograd"):
        return torch.DispatchKey.CompositeImplicitAutograd
    return None


def _refuse_mixed_devices(function, args, kwargs, tensors):
    """The host may give indices, and a single number to a pointwise operator."""
    packet = function.overloadpacket
    is_indexing = packet in _INDEXING and isinstance(args[0], OnDevice)
    indices = tree_leaves(args[1]) if is_indexing else []
    takes_scalars = torch.Tag.pointwise in function.tags or packet in _TAKE_HOST_SCALARS
    written = args[0] if function._schema.is_mutable and "out" not in kwargs else None
    for x in tensors:
        is_scalar = takes_scalars and x.ndim == 0 and x is not written
        if not (isinstance(x, OnDevice) or is_scalar or any(x is index for index in indices)):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but found cuda:0 and cpu! "
                f"({function})"
            )


def _refuse_generators_and_chance(function, kwargs, to_device):
    if to_device and kwargs.get("generator") is not None:
        raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
    varies = function.overloadpacket in _NOT_DETERMINISTIC or function is aten.median.dim
    if varies and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{function} does not have a deterministic implementation on CUDA.")


def _waits(packet, args):
    if packet in _INDEXING:  # how many a mask selects must reach the host
        return any(getattr(index, "dtype", None) == torch.bool for index in args[1])
    return packet in _WAIT_FOR_THE_DEVICE


def _on_host(value):
    value = value.host if isinstance(value, OnDevice) else value
    if isinstance(value, torch.Tensor) and value._is_zerotensor():  # of forward mode: no memory
        return torch.zeros(value.shape, dtype=value.dtype, device="cpu")
    return value


class _Event(contextlib.nullcontext):
    def __init__(self, *_, **__):
        super().__init__()

    def record(self, *_):
        pass

    def synchronize(self):
        log["sync"] += 1


def _do_without_streams():
    """A backward pass asks CUDAHooks::hasPrimaryContext, which raises without a driver.

    So this process gets a copy of the hooks' table of methods, in which that one says no.
    """
    libtorch = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"))
    find_hooks = libtorch._ZN2at6detail12getCUDAHooksEv
    find_hooks.restype = ctypes.POINTER(ctypes.c_void_p)
    hooks, word, header, length = find_hooks(), 8, 2, 82
    original = ctypes.string_at(hooks[0] - header * word, length * word)
    table = (ctypes.c_void_p * length).from_buffer_copy(original)
    says_no = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_void_p, ctypes.c_int8)(lambda *_: False)
    # It follows two destructors, isBuilt and isAvailable.
    table[header + 4] = ctypes.cast(says_no, ctypes.c_void_p)
    hooks[0] = ctypes.addressof(table) + header * word
    for kept in (table, says_no):  # beyond the end of the interpreter
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(kept))
    torch._C._ensureCUDADeviceGuardSet()


def is_possible():
    """It needs Linux and a recent CUDA build of torch, and must not meet a real GPU."""
    is_recent = hasattr(torch._C, "_ensureCUDADeviceGuardSet")
    has_cuda = torch.backends.cuda.is_built() and not torch.cuda.is_available()
    return sys.platform == "linux" and is_recent and has_cuda


def install():
    import torch._dynamo  # before CUDA seems available

    _do_without_streams()
    torch._C._set_only_lift_cpu_tensors(True)
    torch.autograd.set_multithreading_enabled(False)
    answers = {
        "is_available": True,
        "device_count": 1,
        "current_device": 0,
        "get_device_capability": (7, 5),
        "get_device_name": "pretend",
        "is_bf16_supported": True,
        "is_current_stream_capturing": False,
        "get_rng_state": torch.zeros(1),
        "get_rng_state_all": [],
        "mem_get_info": (2**33, 2**33),
    }
    idle = "_lazy_init set_device synchronize empty_cache current_stream set_rng_state"
    answers |= dict.fromkeys([*idle.split(), "set_rng_state_all"])
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    torch.cuda.max_memory_allocated = lambda *_: memory.peak
    torch.cuda.Event = _Event
    torch.accelerator.current_accelerator = lambda *_, **__: None
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    torch._C._cuda_clearCublasWorkspaces = lambda: None
    torch.serialization.add_safe_globals([_rebuild])
    compilation._Variant.run_compiled = lambda self, *arguments: self.function(*arguments)
    _Mode().__enter__()
