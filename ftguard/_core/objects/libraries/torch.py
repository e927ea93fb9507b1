"""PyTorch: tensors, parameters, modules, optimizers and generators.

A scheduler is a plain object that holds an optimizer, and needs no adapter of its own.
"""

from __future__ import annotations

import copy
import ctypes
import pickle
from collections.abc import Sequence
from typing import Any

import torch
from torch.nn.utils.parametrize import is_parametrized, register_parametrization

from ftguard._core.objects.adapter import Adapter, Items, Parts, dict_of, loaded_numpy
from ftguard._core.objects.basic import (
    Constant,
    Kept,
    PartlyOwned,
    RandomGenerator,
    Untouched,
    view_at,
)

# The types that numpy also has.
_SHARED_TYPES = {
    getattr(torch, name): name
    for name in (
        *("bool", "uint8", "int8", "int16", "int32", "int64", "uint16", "uint32", "uint64"),
        *("float16", "float32", "float64", "complex64", "complex128"),
    )
    if hasattr(torch, name)
}
_LARGE = 32 * 1024
_PIECE = 1 << 16  # bytes compared at a time
_MODULE_MACHINERY = frozenset(vars(torch.nn.Module())) - {"training"}


def adapter_for(cls: type) -> Adapter | None:
    for base, adapter in _ADAPTERS.items():
        if issubclass(cls, base):
            return adapter(cls)
    if issubclass(cls, (torch.dtype, torch.device, torch.layout, torch.memory_format)):
        return Constant(cls, str)
    return Untouched(cls) if cls.__name__ in ("ProcessGroup", "SummaryWriter") else None


def _bare(tensor: Any) -> Any:
    """The same memory, as a plain tensor that autograd does not watch."""
    data = tensor.data
    return data if type(data) is torch.Tensor else data.as_subclass(torch.Tensor)


def _is_dense(tensor: Any) -> bool:
    is_special = tensor.is_quantized or tensor.is_meta or tensor.is_nested
    return tensor.layout is torch.strided and not is_special


def _bytes_of(bare: Any) -> Any:
    """`Tensor.numpy()` would forbid the user's tensor ever to be resized, and needs numpy."""
    packed = bare.cpu().resolve_conj().resolve_neg().contiguous()
    return view_at(packed.data_ptr(), packed.numel() * packed.element_size(), packed)


def _from_bytes(data: Any, dtype: Any, shape: Sequence[int]) -> Any:
    tensor = torch.empty(shape, dtype=dtype, device="cpu")
    if tensor.numel():
        _bytes_of(tensor)[:] = memoryview(data).cast("B")
    return tensor


def _numbers(bare: Any) -> Any:
    """A numpy array, or lists if numpy is not installed."""
    if bare.is_quantized:
        bare = bare.dequantize()
    if bare.dtype not in _SHARED_TYPES:
        bare = bare.to(torch.complex64 if bare.is_complex() else torch.float32)
    if (numpy := loaded_numpy()) is None:
        return bare.tolist()
    return numpy.frombuffer(_bytes_of(bare), _SHARED_TYPES[bare.dtype]).reshape(tuple(bare.shape))


def _coalesced(bare: Any) -> Any:
    return bare.to_sparse_coo().coalesce()


def _gradient(tensor: Any) -> Any:
    return tensor.grad if tensor.is_leaf or tensor.retains_grad else None


def _place(bare: Any) -> tuple[Any, ...]:
    return bare.data_ptr(), bare.dtype, bare.shape, bare.stride()


class Tensor(Adapter):
    """It is restored in place, so that optimizers, views and tied weights still point at it."""

    keyable = True

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self.family = torch.Tensor

    def read(self, obj: Any) -> tuple[Any, ...]:
        bare = _bare(obj)
        data = pickle.PickleBuffer(_bytes_of(bare)) if _is_dense(bare) else Kept(bare.clone())
        header = bare.dtype, tuple(bare.shape), obj.requires_grad, obj.is_leaf
        return (*header, data, _gradient(obj), Kept((obj, bare)))

    def write(self, obj: Any, items: Items) -> None:
        dtype, shape, requires_grad, was_leaf, data, gradient, origin = items
        if was_leaf and not obj.is_leaf and obj._base is None:
            obj.detach_()  # as after `total += loss`
        if obj.is_leaf and not requires_grad:
            obj.requires_grad_(False)
        with torch.inference_mode(obj.is_inference()), torch.no_grad():
            if isinstance(data, Kept):
                _write_special(obj, data.value)
            else:
                owner, home = origin.value
                # After `weight.data = other`, a write would land in the other tensor.
                if owner is obj and _place(_bare(obj)) != _place(home):
                    obj.data = home
                _write_dense(obj, data, dtype, shape)
        if obj.is_leaf and requires_grad:
            obj.requires_grad_(True)
        if _gradient(obj) is not gradient:
            # The gradient has yet to be restored, and may not fit until then.
            obj.grad = gradient if gradient is None else _fitted(gradient, obj)

    def allocate(self, cls: Any, original: Any, items: Items) -> Any:
        if not original.is_leaf:
            return original.clone()  # gradients still flow back through it
        bare = _bare(original)
        blank = torch.empty_like(bare) if _is_dense(bare) else bare.clone()
        if cls is torch.Tensor:
            return blank
        if cls is torch.nn.Parameter:
            return cls(blank, requires_grad=False)
        return blank.as_subclass(cls)

    def reduce(self, obj: Any) -> Any:
        gradient = _gradient(obj)
        if _can_lend_memory(obj):
            data = pickle.PickleBuffer(_bytes_of(_bare(obj)))
            make, arguments = tensor_over, (data, obj.dtype, tuple(obj.shape), obj.requires_grad)
        elif gradient is not None:
            make, arguments = obj.__reduce_ex__(4)
        else:
            return NotImplemented
        return make, arguments, gradient, None, None, torch.Tensor.grad.__set__

    def memory(self, obj: Any) -> Parts | None:
        bare = _bare(obj)
        if not _is_dense(bare) or not bare.is_cpu:
            return {"data": None}
        storage = bare.untyped_storage()
        dtype = _SHARED_TYPES.get(bare.dtype, f"u{bare.element_size()}")
        data = view_at(storage.data_ptr(), storage.nbytes(), storage, dtype)
        gradient = _gradient(obj)
        return {"data": data} if gradient is None else {"data": data, "grad": gradient}

    def parts(self, obj: Any) -> Parts | None:
        bare = _bare(obj)
        if bare.is_meta:
            return {}
        if bare.is_nested:
            return {"data": list(bare.unbind())}
        found = {"data": _numbers(_coalesced(bare).values() if _is_sparse(bare) else bare)}
        if isinstance(obj, torch.nn.Parameter) and obj.grad is not None:
            found["grad"] = obj.grad
        return found

    def labels(self, obj: Any) -> Any:
        if obj.is_nested:
            return None
        if _is_sparse(obj):
            return tuple(obj.shape), _coalesced(_bare(obj)).indices()
        return tuple(obj.shape)

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        if obj.is_meta or obj.is_nested or obj.is_quantized:
            raise ValueError("a meta, nested or quantized tensor cannot be built from numbers")
        values = parts["data"]
        twin = torch.tensor(values.copy() if hasattr(values, "copy") else values, device=obj.device)
        if obj.is_floating_point() or obj.is_complex() or not twin.is_floating_point():
            twin = twin.to(obj.dtype)
        if _is_sparse(obj):
            places = _coalesced(_bare(obj)).indices()
            twin = torch.sparse_coo_tensor(places, twin, obj.shape, check_invariants=False)
            twin = twin.to_sparse(layout=obj.layout)
        if not isinstance(obj, torch.nn.Parameter):
            if obj.requires_grad and _is_dense(obj):
                numbers, twin = twin, obj.clone()  # gradients still flow back through it
                twin.data.copy_(numbers)
            return twin
        twin = torch.nn.Parameter(twin, obj.requires_grad)
        twin.grad = parts["grad"].clone() if "grad" in parts else None
        return twin

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None

    def simplest(self, obj: Any) -> Any:
        return _numbers(_bare(obj)) if _is_dense(obj) else obj

    def key(self, obj: Any) -> Any:
        parts = self.parts(obj) or {}
        if _is_dense(obj):
            parts["data"] = bytes(_bytes_of(_bare(obj)))
        return str(obj.dtype), self.labels(obj), parts

    def quantities(self, obj: Any) -> Sequence[Any] | None:
        found = super().quantities(obj)
        if found and _is_sparse(obj) and _coalesced(_bare(obj)).values().numel() < obj.numel():
            return [*found, 0]
        return found

    def rows(self, obj: Any) -> Sequence[Any] | None:
        return list(_bare(obj).unbind()) if obj.ndim else None


def _can_lend_memory(tensor: Any) -> bool:
    """PyTorch's own pickle of a tensor is a copy of it, which matters for a large one."""
    if type(tensor) is not torch.Tensor or vars(tensor) or not _is_dense(tensor):
        return False
    return bool(tensor.is_cpu and tensor.is_contiguous() and tensor.nbytes >= _LARGE)


def tensor_over(data: Any, dtype: Any, shape: tuple[int, ...], requires_grad: bool) -> Any:
    """Stored pickles name this function."""
    if memoryview(data).readonly:
        tensor = _from_bytes(data, dtype, shape)
    else:
        tensor = torch.frombuffer(data, dtype=dtype).reshape(shape).detach()
    return tensor.requires_grad_(requires_grad)


def _is_sparse(tensor: Any) -> bool:
    return "sparse" in str(tensor.layout)


def _write_dense(obj: Any, data: Any, dtype: Any, shape: tuple[int, ...]) -> None:
    if obj.dtype != dtype or obj.shape != shape:
        obj.data = _from_bytes(data, dtype, shape).to(obj.device)
        return
    target, data = _bare(obj), memoryview(data).cast("B")
    current = _bytes_of(target)
    if target.is_contiguous() and _address_of(data) == target.data_ptr():
        return
    pieces = (slice(start, start + _PIECE) for start in range(0, len(data), _PIECE))
    if all(bytes(current[piece]) == bytes(data[piece]) for piece in pieces):
        return  # its memory may be read-only
    if target.is_cpu and target.is_contiguous() and not (target.is_conj() or target.is_neg()):
        current[:] = data
        return
    saved = _from_bytes(data, dtype, shape)
    for axis, stride in enumerate(target.stride()):
        if stride == 0 and shape[axis]:  # an expanded tensor holds each number once
            target, saved = target.narrow(axis, 0, 1), saved.narrow(axis, 0, 1)
    target.copy_(saved)


def _address_of(data: memoryview) -> int | None:
    return None if data.readonly or not data else ctypes.addressof(ctypes.c_char.from_buffer(data))


def _write_special(obj: Any, saved: Any) -> None:
    if saved.is_sparse:
        obj.data = saved.clone()
    elif _is_sparse(saved):
        obj.resize_as_sparse_(saved).copy_(saved)
    elif not saved.is_meta:
        obj.copy_(saved)


def _fitted(gradient: Any, tensor: Any) -> Any:
    if _is_dense(gradient) and (gradient.dtype, gradient.shape) != (tensor.dtype, tensor.shape):
        gradient.data = gradient.new_zeros(tensor.shape, dtype=tensor.dtype)
    return gradient


class LazyTensor(Tensor):
    """That of a lazy module. It takes another class, and allows few operations until then."""

    def write(self, obj: Any, items: Items) -> None:
        obj.__class__ = self.cls.cls_to_become  # type: ignore[attr-defined]
        super().write(obj, items)
        obj.__class__ = self.cls


class Size(Constant):
    def __init__(self, cls: type) -> None:
        super().__init__(cls, tuple)

    def quantities(self, obj: Any) -> Sequence[Any] | None:
        return list(obj)


class Module(Adapter):
    """Its parts are its tensors and its children. Its other attributes are labels."""

    keyable = True
    is_model = True

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        if cls.__module__ == "torch.nn.utils.parametrize":  # which makes a class for each module
            self.family = cls.__base__

    def reduce(self, obj: Any) -> Any:
        """PyTorch refuses to pickle a module with a parametrization, such as `weight_norm`."""
        if not is_parametrized(obj):
            return NotImplemented
        base: Any = self.family
        return parametrized, (base, list(obj.parametrizations)), base.__getstate__(obj)

    def _attributes(self, obj: Any) -> Parts:
        # A recurrent layer lists its parameters a second time, and by weak references.
        return {
            name: value
            for name, value in dict_of(obj).items()
            if name not in _MODULE_MACHINERY and not name.startswith("_flat_weight")
        }

    def parts(self, obj: Any) -> Parts | None:
        held = self._attributes(obj).items()
        return {
            **dict(obj.named_parameters(recurse=False, remove_duplicate=False)),
            **dict(obj.named_buffers(recurse=False, remove_duplicate=False)),
            **dict(obj.named_children()),
            **{name: value for name, value in held if isinstance(value, torch.Tensor)},
        }

    def labels(self, obj: Any) -> Any:
        held = self._attributes(obj).items()
        return {name: value for name, value in held if not isinstance(value, torch.Tensor)}

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        old = self.parts(obj) or {}
        return copy.deepcopy(obj, {id(old[name]): part for name, part in parts.items()})

    def quantities(self, obj: Any) -> Sequence[Any] | None:
        return super().quantities(obj) or []


class LazyModule(Module):
    """It takes another class when it is first run."""

    def write(self, obj: Any, items: Items) -> None:
        if obj.__class__ is not self.cls:
            obj.__class__ = self.cls


def parametrized(base: Any, names: list[str]) -> Any:
    """An empty module of the class that PyTorch makes. Stored pickles name this function."""
    module = base.__new__(base)
    torch.nn.Module.__init__(module)
    for name in names:
        module.register_buffer(name, torch.empty(0))
        register_parametrization(module, name, torch.nn.Identity(), unsafe=True)
    return module


class Optimizer(PartlyOwned):
    """Its parts are the parameters and what it holds for each. Its settings are labels."""

    keyable = True
    is_model = True
    # A scheduler wraps `step` in a function that is tied to this very optimizer.
    machinery = frozenset({"step"})

    def _parameters(self, obj: Any) -> list[Any]:
        return [parameter for group in obj.param_groups for parameter in group["params"]]

    def parts(self, obj: Any) -> Parts | None:
        parameters = self._parameters(obj)
        return {"params": parameters, "state": [obj.state.get(each, {}) for each in parameters]}

    def labels(self, obj: Any) -> Any:
        groups = [{**group, "params": len(group["params"])} for group in obj.param_groups]
        public = {name: value for name, value in self._extras(obj).items() if name[0] != "_"}
        return [*groups, public] if public else groups

    def _extras(self, obj: Any) -> Parts:
        """What an optimizer's own pickle leaves out, other than its hooks."""
        if self.cls.__getstate__ is not torch.optim.Optimizer.__getstate__:
            return {}
        return {
            name: value
            for name, value in zip(*self.read_attributes(obj), strict=True)
            if name not in obj.__getstate__() and not name.startswith("_optimizer_")
        }

    def reduce(self, obj: Any) -> Any:
        if not (extras := self._extras(obj)):
            return NotImplemented
        make, arguments, state, *_ = obj.__reduce_ex__(4)
        return make, arguments, state | extras

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        replaced = dict(zip(map(id, self._parameters(obj)), parts["params"], strict=True))
        twin = copy.deepcopy(obj, replaced)
        vars(twin).update(copy.deepcopy(self._extras(obj), replaced))
        twin.state.update(zip(parts["params"], copy.deepcopy(parts["state"]), strict=True))
        return twin


class Generator(RandomGenerator):
    def read(self, obj: Any) -> tuple[Any, ...]:
        return (bytes(_bytes_of(obj.get_state())),)

    def write(self, obj: Any, items: Items) -> None:
        obj.set_state(_from_bytes(items[0], torch.uint8, [len(items[0])]))

    def blank(self, original: Any, items: Items = ()) -> Any:
        return torch.Generator(original.device)


_ADAPTERS: dict[type, type[Adapter]] = {
    torch.nn.UninitializedParameter: LazyTensor,
    torch.nn.UninitializedBuffer: LazyTensor,
    torch.Tensor: Tensor,
    torch.Size: Size,
    torch.nn.modules.lazy.LazyModuleMixin: LazyModule,
    torch.nn.Module: Module,
    torch.optim.Optimizer: Optimizer,
    torch.Generator: Generator,
}
