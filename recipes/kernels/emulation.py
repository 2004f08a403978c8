"""Has our backend write Triton code for an A100 while the layers run on the CPU.

Each forward and backward graph is traced on the CPU, moved to fake CUDA tensors and handed to the
backend that a GPU would get. `install` changes torch for good, so it needs a process of its own.
"""

import re
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import torch
import triton
from torch._dynamo import device_interface
from torch._dynamo.backends.common import aot_autograd
from torch._functorch import config as autograd_config
from torch._functorch.aot_autograd import make_boxed_func
from torch._functorch.partitioners import min_cut_rematerialization_partition
from torch._inductor import config
from torch._inductor.codecache import PyCodeCache
from torch._inductor.codegen.wrapper import PythonWrapperCodegen
from torch._inductor.decomposition import select_decomp_table
from torch._inductor.graph import GraphLowering
from torch._inductor.runtime import triton_helpers
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv
from triton.backends.compiler import GPUTarget

from evoxels_nn.backend.compile import compilation, inductor
from evoxels_nn.backend.kernels import native
from recipes.kernels.work import bytes_of

CUDA = torch.device("cuda", 0)
A100 = SimpleNamespace(
    name="A100",
    gcnArchName="A100",
    major=8,
    minor=0,
    warp_size=32,
    multi_processor_count=108,
    regs_per_multiprocessor=2**16,
    max_threads_per_block=1024,
    max_threads_per_multi_processor=2048,
    shared_memory_per_block_optin=163 * 2**10,
    L2_cache_size=40 * 2**20,
    total_memory=40 * 2**30,
)
# What the code around the kernels must say instead, to run on the host.
ON_THE_HOST = {
    r"async_compile\.triton\(": f"__import__('sys').modules['{__name__}'].Kernel(",
    r"_empty_strided_cuda": "_empty_strided_cpu",
    r"device\(type='cuda', index=0\)": "device(type='cpu')",
    r"with torch\.cuda\._DeviceGuard\(0\):": "if True:",
    r"torch\.cuda\.set_device\(0\)|get_raw_stream\(0\)": "None",
}
# Folding constants would allocate on the GPU.
SETTINGS = {"compile_threads": 1, "fx_graph_cache": False, "joint_graph_constant_folding": False}
launched = []  # the kernels, in the order of their launches
handed = []  # the bytes of each launch's tensors


def is_interpreting():
    return triton.knobs.runtime.interpret


class Kernel:
    def __init__(self, name, source, **_):
        self.name, self.source, self._loaded = name, source, None

    def load(self):
        if self._loaded is None:
            source = self.source
            if is_interpreting():  # which has no libdevice
                source = re.sub(r"libdevice\.(exp|log|sqrt|sin|cos)\(", r"tl.\1(", source)
            self._loaded = getattr(PyCodeCache.load(source), self.name)
        return self._loaded

    def run(self, *arguments, **options):
        launched.append(self)
        handed.append(bytes_of(arguments))
        if is_interpreting():
            self.load().run(*arguments, **options)

    def build(self):
        """Compile for sm_80 with Inductor's first launch configuration, and ask what it needs."""
        tuner = self.load()
        setting, meta = tuner.configs[0], tuner.triton_meta
        constants = meta["constants"] | setting.kwargs
        source = triton.compiler.ASTSource(
            tuner.fn, meta["signature"], constants, meta["configs"][0]
        )
        options = {"num_warps": setting.num_warps, "num_stages": setting.num_stages}
        built = triton.compile(source, GPUTarget("cuda", 80, 32), options)
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(built.asm["cubin"])
            file.flush()
            command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
            usage = subprocess.check_output(command, text=True)
        registers, stack = re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()
        target = re.search(r"\.target (\w+)", built.asm["ptx"])[1]
        return {"target": target, "registers": int(registers), "spilled bytes": int(stack)}


class _GraphOnCuda:
    """Compiles at its first call, when the compiler that traced it has finished."""

    def __init__(self, graph, _):
        self.graph, self.compiled = graph, None

    def __call__(self, *inputs):
        inputs = [x.detach() for x in inputs]
        if self.compiled is None:
            with ThreadPoolExecutor(1) as thread:  # which has none of the caller's dispatch modes
                self.compiled = thread.submit(self._compile, inputs).result()
        if is_interpreting():
            return self.compiled(*inputs)
        self.compiled(*inputs)  # only notes the launches
        return self.graph(*inputs)

    def _compile(self, inputs):
        graph = torch.fx.Graph()
        graph.output(graph.graph_copy(self.graph.graph, {}))
        for node in graph.nodes:
            node.meta = {}
            node.args, node.kwargs = torch.fx.node.map_aggregate((node.args, node.kwargs), _moved)
        with FakeTensorMode(shape_env=ShapeEnv()):
            fakes = [
                torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=CUDA) for x in inputs
            ]
        with (
            torch.no_grad(),
            config.patch(SETTINGS),
            autograd_config.patch(enable_autograd_cache=False),
        ):
            return inductor.inductor(torch.fx.GraphModule(self.graph, graph), fakes)


def _moved(argument):
    return CUDA if isinstance(argument, torch.device) else argument


def pretend_to_have_an_a100():
    answers = {"get_device_properties": A100, "get_device_capability": (8, 0), "current_device": 0}
    for name, answer in (answers | {"_lazy_init": None}).items():
        setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    for name, answer in (answers | {"is_available": True}).items():
        setattr(device_interface.CudaInterface, name, staticmethod(lambda *_, a=answer: a))
    device_interface.caching_worker_device_properties["cuda"] = [A100]
    target = GPUTarget("cuda", 80, 32)
    triton.runtime.driver.set_active(SimpleNamespace(get_current_target=lambda: target))
    triton_helpers.set_driver_to_gpu = lambda: None


def install():
    pretend_to_have_an_a100()
    load = GraphLowering._compile_to_module_lines

    def load_on_the_host(lowering, code):
        text = code.value
        for pattern, replacement in ON_THE_HOST.items():
            text = re.sub(pattern, replacement, text)
        return load(lowering, type(code)(text, code.line_map))

    GraphLowering._compile_to_module_lines = load_on_the_host
    # Since torch 2.16 a kernel is code in its module. We need it as a string, as it was before.
    PythonWrapperCodegen.defines_triton_kernels_as_code = lambda self: False
    native.library = lambda: None
    compilation.inductor = aot_autograd(
        fw_compiler=lambda *traced: make_boxed_func(_GraphOnCuda(*traced)),
        decompositions=select_decomp_table(),
        partition_fn=min_cut_rematerialization_partition,
        keep_inference_input_mutations=True,
    )
