"""One row for each kind of object. `test_every_kind` tries every feature on every row."""

import argparse
import array
import asyncio
import collections
import ctypes
import dataclasses
import importlib
import operator
import random
import types
from collections.abc import Callable
from functools import cache

from ftguard import register_type
from tests.objects import owned_kinds as owned

SIZE = 8


@dataclasses.dataclass(frozen=True)
class Kind:
    """`make(library, x)` gives an object that holds `x`, and `read` finds it there again.

    `change(obj, x)` sets it in place; a kind that never changes has none. `otherwise` has the
    manual's word for each feature that does not simply work, and `checks` the test of that word.
    """

    name: str
    library: str
    make: Callable
    read: Callable
    change: Callable | None = None
    otherwise: dict[str, str] = dataclasses.field(default_factory=dict)
    checks: dict[str, Callable] = dataclasses.field(default_factory=dict)

    def __call__(self, x):
        return self.make(importlib.import_module(self.library), float(x))

    def __reduce__(self):
        return named, (self.name,)


def named(name):
    return next(kind for kind in KINDS if kind.name == name)


class Plain:
    def __init__(self, x):
        self.x = x


class Slotted:
    __slots__ = ("x",)
    __init__ = Plain.__init__


@dataclasses.dataclass
class Data:
    x: float


Point = collections.namedtuple("Point", "x")


class Gauge(ctypes.c_double):
    """Written in C, and registered."""


register_type(
    Gauge,
    save=lambda gauge: gauge.value,
    restore=lambda gauge, saved: setattr(gauge, "value", saved),
    copy=lambda gauge: Gauge(gauge.value),
)


def __getattr__(name):
    """Classes that need a library are made when first wanted, also by `pickle`."""
    if name not in ("Attrs", "Model"):
        raise AttributeError(name)
    return declared(name)


@cache
def declared(name):
    if name == "Attrs":
        import attrs

        cls = attrs.make_class(name, ["x"], slots=True)
    else:
        import pydantic

        class Model(pydantic.BaseModel, extra="allow"):
            x: float = 3.0
            _hidden: float = 3.0

        cls = Model
    cls.__module__, cls.__qualname__ = __name__, name
    return cls


def with_private(pydantic, x):
    model = declared("Model")()
    model._hidden = x
    return model


def attribute(name):
    return operator.attrgetter(name), lambda obj, x: setattr(obj, name, x)


def item(key):
    return operator.itemgetter(key), lambda obj, x: operator.setitem(obj, key, x)


def read_only(numpy, x):
    values = numpy.full(SIZE, x)
    values.flags.writeable = False
    return values


def sparse(form):
    def make(library, x):
        return library.coo_array([[x, x], [x, x]]).asformat(form)

    return make, lambda matrix: matrix.toarray()[0, 0], item((0, 0))[1]


def set_cell(frame, x):
    frame.iloc[(0,) * frame.ndim] = x


def full(torch, x, dtype="float64"):
    return torch.full((SIZE,), x, dtype=getattr(torch, dtype))


def fill(tensor, x):
    tensor.data.fill_(x)


def with_gradient(torch, x):
    parameter = torch.nn.Parameter(full(torch, 3.0))
    parameter.grad = full(torch, x)
    return parameter


def linear(torch, x):
    layer = torch.nn.Linear(SIZE, 1, bias=False, dtype=torch.float64)
    fill(layer.weight, x)
    return torch.nn.Sequential(layer)


def optimizer(torch, x):
    parameter = torch.nn.Parameter(full(torch, 3.0))
    made = torch.optim.SGD([parameter], lr=0.1, momentum=0.9)
    made.state[parameter]["momentum_buffer"] = full(torch, x)
    return made


def momentum(made):
    return made.state[made.param_groups[0]["params"][0]]["momentum_buffer"]


def scheduler(torch, x):
    return torch.optim.lr_scheduler.ExponentialLR(optimizer(torch, 3.0), gamma=x)


def generator(make, draw, seed):
    """It holds the seed from which its next number follows."""

    def read(rng):
        import copy

        library = importlib.import_module(type(rng).__module__.partition(".")[0])
        drawn = draw(library, copy.deepcopy(rng))
        return next(x for x in range(100) if draw(library, make(library, x)) == drawn)

    return (lambda library, x: make(library, int(x))), read, lambda rng, x: seed(rng, int(x))


def seed_numpy(rng, x):
    rng.bit_generator.state = type(rng.bit_generator)(x).state


NO_NUMBERS = dict.fromkeys(("median", "limits", "average", "corrupt", "perturb"), "n/a")
NO_STABLE_KEY = {"key": "refused"}
CONSTANT = dict.fromkeys(("rollback", "copy"), "n/a")
SETTINGS = {"limits": "NaN only"}

# fmt: off
KINDS = [
    Kind("list", "builtins", lambda _, x: [x], *item(0)),
    Kind("dict", "builtins", lambda _, x: {"x": x}, *item("x")),
    Kind("tuple, named tuple", "builtins", lambda _, x: Point(x), item(0)[0], None, CONSTANT),
    Kind("set", "builtins", lambda _, x: {x}, max, lambda s, x: (s.clear(), s.add(x)),
         {"median": "n/a", "average": "n/a"}),
    Kind("deque", "collections", lambda lib, x: lib.deque([x]), *item(0)),
    Kind("OrderedDict", "collections", lambda lib, x: lib.OrderedDict(x=x), *item("x")),
    Kind("defaultdict", "collections", lambda lib, x: lib.defaultdict(float, x=x), *item("x")),
    Kind("other mapping", "collections", lambda lib, x: lib.UserDict(x=x), *item("x")),
    Kind("array.array", "array", lambda _, x: array.array("d", [x] * SIZE), *item(0)),
    Kind("plain object", "builtins", lambda _, x: Plain(x), *attribute("x"), NO_STABLE_KEY),
    Kind("object with slots", "builtins", lambda _, x: Slotted(x), *attribute("x"), NO_STABLE_KEY),
    Kind("SimpleNamespace", "types", lambda _, x: types.SimpleNamespace(x=x), *attribute("x")),
    Kind("argparse.Namespace", "argparse", lambda _, x: argparse.Namespace(x=x), *attribute("x")),
    Kind("dataclass", "dataclasses", lambda _, x: Data(x), *attribute("x")),
    Kind("random.Random", "random",
         *generator(lambda _, x: random.Random(x), lambda _, r: r.random(), random.Random.seed),
         NO_NUMBERS | {"campaign": "noted"}),
    Kind("registered type", "ctypes", lambda _, x: Gauge(x), *attribute("value")),
    Kind("attrs class", "attrs", lambda _, x: declared("Attrs")(x), *attribute("x")),
    Kind("pydantic field", "pydantic", lambda _, x: declared("Model")(x=x), *attribute("x")),
    Kind("pydantic extra field", "pydantic", lambda _, x: declared("Model")(y=x), *attribute("y")),
    Kind("pydantic private field", "pydantic", with_private, *attribute("_hidden")),
    Kind("pydantic URL", "pydantic", lambda lib, x: lib.AnyUrl(f"db://host/{x}"),
         lambda url: float(url.path[1:]), None, CONSTANT | NO_NUMBERS | {"campaign": "noted"}),
    Kind("numpy array", "numpy", lambda lib, x: lib.full(SIZE, x), *item(0)),
    Kind("numpy read-only array", "numpy", read_only, item(0)[0], None, CONSTANT),
    Kind("numpy scalar", "numpy", lambda lib, x: lib.float32(x), float, None, CONSTANT),
    Kind("numpy masked array", "numpy.ma", lambda lib, x: lib.array([x, x, 99], mask=[0, 0, 1]),
         *item(0)),
    Kind("numpy structured array", "numpy", lambda lib, x: lib.array([(x,)], [("x", "f8")]),
         lambda rows: rows["x"][0], item("x")[1]),
    Kind("numpy array of objects", "numpy", lambda lib, x: lib.array([x], object), *item(0)),
    Kind("numpy generator", "numpy",
         *generator(lambda lib, x: lib.random.default_rng(x), lambda _, r: r.random(), seed_numpy),
         NO_NUMBERS | {"campaign": "noted"}),
    Kind("scipy sparse, CSR", "scipy.sparse", *sparse("csr")),
    Kind("scipy sparse, DOK", "scipy.sparse", *sparse("dok")),
    Kind("pandas DataFrame", "pandas", lambda lib, x: lib.DataFrame({"x": [x] * SIZE}),
         lambda frame: frame.iloc[0, 0], set_cell),
    Kind("pandas Series", "pandas", lambda lib, x: lib.Series([x] * SIZE), item(0)[0], set_cell),
    Kind("pandas nullable Series", "pandas", lambda lib, x: lib.Series([x] * SIZE, dtype="Float64"),
         item(0)[0], set_cell),
    Kind("polars DataFrame", "polars", lambda lib, x: lib.DataFrame({"x": [x] * SIZE}),
         *item((0, "x"))),
    Kind("polars Series", "polars", lambda lib, x: lib.Series("x", [x] * SIZE), *item(0)),
    Kind("pyarrow Array", "pyarrow", lambda lib, x: lib.array([x] * SIZE),
         lambda values: values[0].as_py(), None, CONSTANT),
    Kind("pyarrow Table", "pyarrow", lambda lib, x: lib.table({"x": [x] * SIZE}),
         lambda table: table["x"][0].as_py(), None, CONSTANT),
    Kind("PyTorch tensor", "torch", full, lambda tensor: tensor[0].item(), fill),
    Kind("PyTorch bfloat16 tensor", "torch", lambda lib, x: full(lib, x, "bfloat16"),
         lambda tensor: tensor[0].item(), fill),
    Kind("PyTorch gradient", "torch", with_gradient, lambda parameter: parameter.grad[0].item(),
         lambda parameter, x: fill(parameter.grad, x)),
    Kind("PyTorch module", "torch", linear, lambda model: model[0].weight[0, 0].item(),
         lambda model, x: fill(model[0].weight, x)),
    Kind("PyTorch optimizer", "torch", optimizer, lambda made: momentum(made)[0].item(),
         lambda made, x: fill(momentum(made), x)),
    Kind("PyTorch scheduler", "torch", scheduler, *attribute("gamma"), NO_STABLE_KEY | SETTINGS),
    Kind("PyTorch generator", "torch",
         *generator(lambda lib, x: lib.Generator().manual_seed(x),
                    lambda lib, g: lib.rand(1, generator=g).item(), lambda g, x: g.manual_seed(x)),
         NO_NUMBERS | {"campaign": "noted"}),
    Kind("Django row", "django", lambda _, x: owned.DjangoRow(x=x), *attribute("x"), NO_STABLE_KEY),
    Kind("SQLAlchemy row", "sqlalchemy", lambda _, x: owned.MappedRow(x=x), *attribute("x"),
         NO_STABLE_KEY),
    Kind("Django request", "django", owned.django_request, lambda r: float(r.read()), *owned.BODY),
    Kind("Flask request", "flask", owned.flask_request, lambda r: float(r.stream.read()),
         *owned.BODY),
    Kind("Starlette request", "starlette.requests", owned.starlette_request,
         lambda r: float(asyncio.run(r.body())), *owned.BODY),
    Kind("Starlette upload", "starlette.datastructures", owned.upload,
         lambda upload: float(upload.file.read()), *owned.BODY),
    Kind("requests response", "requests", owned.requests_response,
         lambda r: float(b"".join(r.iter_content())), *owned.BODY),
    Kind("httpx response", "httpx", owned.httpx_response, lambda r: float(b"".join(r.iter_bytes())),
         *owned.BODY),
]
# fmt: on
