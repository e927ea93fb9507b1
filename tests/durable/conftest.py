import os
import uuid

import pytest

from ftguard.cli import main
from ftguard.durable import MemoryStore, PostgresStore, SQLiteStore
from ftguard.testing import capture_events
from tests.durable.support import no_postgres

POSTGRES = pytest.param("postgres", marks=pytest.mark.postgres)
PGBOUNCER = pytest.param("pgbouncer", marks=pytest.mark.postgres)


@pytest.fixture(scope="session")
def postgres_admin():
    if not (url := os.environ.get("FTGUARD_TEST_POSTGRES")):
        no_postgres("FTGUARD_TEST_POSTGRES is not set")
    import psycopg

    with psycopg.connect(url, autocommit=True) as connection:
        yield connection


@pytest.fixture
def postgres_url(postgres_admin):
    """A schema of this test's own."""
    url, schema = os.environ["FTGUARD_TEST_POSTGRES"], f"test_{uuid.uuid4().hex}"
    postgres_admin.execute(f"CREATE SCHEMA {schema}")
    joiner = "&" if "?" in url else "?"
    yield f"{url}{joiner}options=-csearch_path%3D{schema}&application_name={schema}"
    postgres_admin.execute(f"DROP SCHEMA {schema} CASCADE")


@pytest.fixture(scope="session")
def pooled_database(postgres_admin):
    """PgBouncer passes on no search path, so its tests take turns in a database of their own."""
    if not (url := os.environ.get("FTGUARD_TEST_PGBOUNCER")):
        no_postgres("FTGUARD_TEST_PGBOUNCER is not set")
    name = f"test_{uuid.uuid4().hex}"
    postgres_admin.execute(f"CREATE DATABASE {name}")
    yield f"{url.rpartition('/')[0]}/{name}"
    postgres_admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def pgbouncer_url(pooled_database):
    import psycopg

    yield pooled_database
    with psycopg.connect(pooled_database, autocommit=True) as connection:
        connection.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")


@pytest.fixture(params=["sqlite", POSTGRES])
def place(request, tmp_path):
    """What `store=` takes, for a store that other processes can open too."""
    if request.param == "postgres":
        return request.getfixturevalue("postgres_url")
    return str(tmp_path / "store.db")


@pytest.fixture(params=["memory", "sqlite", POSTGRES, PGBOUNCER])
def any_store(request, tmp_path):
    if request.param in ("postgres", "pgbouncer"):
        opened = PostgresStore(request.getfixturevalue(f"{request.param}_url"), grace=2)
    else:
        opened = MemoryStore() if request.param == "memory" else SQLiteStore(tmp_path / "store.db")
    with opened:
        yield opened


@pytest.fixture
def store():
    return MemoryStore()


@pytest.fixture
def events():
    with capture_events() as captured:
        yield captured


@pytest.fixture
def command(capsys):
    """Runs `ftguard store`, and gives what it printed."""

    def run(*words, status=0):
        found, printed = main(["store", *words]), "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return run
