"""Which types are not data: resources and constants, which snapshots leave alone."""

from __future__ import annotations

import io


class Resource:
    """Marks ftguard's own objects that must be neither copied nor rewound, such as stores."""

    __slots__ = ()


# fmt: off
_RESOURCE_PACKAGES = frozenset({
    "_asyncio", "_contextvars", "_io", "_multiprocessing", "_pyio", "_queue", "_socket", "_sqlite3",
    "_ssl", "_thread", "_weakrefset", "asyncio", "concurrent", "contextvars", "dbm", "ftplib",
    "imaplib", "logging", "mmap", "multiprocessing", "poplib", "queue", "select", "selectors",
    "shelve", "smtplib", "socket", "socketserver", "sqlite3", "ssl", "subprocess", "tarfile",
    "tempfile", "threading", "weakref", "zipfile", "_csv",
    "_pytest", "aiohttp", "aiosqlite", "anyio", "asyncpg", "boto3", "botocore", "distributed",
    "grpc", "httpcore", "loguru", "mock", "paramiko", "pika", "psycopg", "psycopg2",
    "psycopg_binary", "psycopg_c", "psycopg_pool", "pymongo", "pymysql", "redis", "serial",
    "structlog", "tqdm", "trio", "urllib3", "uvloop", "zmq",
})
_RESOURCE_MODULES = (
    "http.client", "httpx._client", "requests.adapters", "requests.sessions", "rich.console",
    "rich.progress", "sqlalchemy.engine", "sqlalchemy.orm.session", "sqlalchemy.orm.state",
    "sqlalchemy.pool", "unittest.mock",
)
_CONSTANT_PACKAGES = frozenset({
    "datetime", "enum", "fractions", "ipaddress", "pathlib", "typing", "uuid", "zoneinfo",
})
# By (package, class name).
_UNTOUCHED = frozenset({
    ("httpx", "AsyncClient"), ("httpx", "Client"), ("random", "SystemRandom"), ("os", "_Environ"),
    ("ftguard", "Reporter"),
    ("ftguard", "Guard"), ("ftguard", "Guarded"), ("ftguard", "Clock"), ("ftguard", "Subscription"),
    *(("builtins", name) for name in (
        "BaseException", "NoneType", "NotImplementedType", "cell", "classmethod", "code",
        "dict_items", "dict_keys", "dict_values", "ellipsis", "frame", "function", "mappingproxy",
        "method", "module", "property", "slice", "staticmethod", "traceback", "type",
    )),
})
# fmt: on
# Bases of users' own classes, which say nothing of what those hold.
_NEUTRAL = frozenset({("typing", "Generic"), ("typing", "Protocol"), ("typing", "Any")})


def label(cls: type) -> tuple[str, str]:
    return str(cls.__module__).partition(".")[0], cls.__name__


def declares_untouched(cls: type) -> bool:
    """Whether this very class, its bases aside, makes its instances resources or constants."""
    package, _ = key = label(cls)
    if key in _NEUTRAL or cls.__module__ == "asyncio.protocols":
        return False
    return (
        cls is Resource
        or key in _UNTOUCHED
        or package in _RESOURCE_PACKAGES
        or package in _CONSTANT_PACKAGES
        or str(cls.__module__).startswith(_RESOURCE_MODULES)
    )


def is_untouched(cls: type) -> bool:
    methods = ("cursor", "commit", "rollback", "close")
    is_connection = all(callable(getattr(cls, name, None)) for name in methods)
    return is_connection or issubclass(cls, io.IOBase) or any(map(declares_untouched, cls.__mro__))
