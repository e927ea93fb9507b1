"""Servers of a test's own, on loopback, which it may stop or silence."""

import os
import select
import socket
import subprocess
import threading
import time
import uuid
from contextlib import suppress
from urllib.parse import urlsplit

from tests.durable.support import ROOT

_SCRIPT = """source .ci/postgres.sh || exit; trap stop_postgres EXIT
    echo "$FTGUARD_TEST_POSTGRES $FTGUARD_TEST_PGBOUNCER"
    while read -r command; do eval "$command"; echo $?; done"""


class PrivateServer:
    """PostgreSQL and PgBouncer, run by the shell functions of .ci/postgres.sh."""

    def __enter__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._shell = subprocess.Popen(["bash", "-c", _SCRIPT], cwd=ROOT, **pipes)
        self.url, self.pooled_url = self._shell.stdout.readline().split()
        return self

    def __exit__(self, *exc_info):
        self._shell.communicate("exit\n")

    def run(self, command):
        print(command, file=self._shell.stdin, flush=True)
        assert self._shell.stdout.readline() == "0\n", command

    def sql(self, statement, url=None):
        import psycopg

        with psycopg.connect(url or self.url, autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def wait_for(self, url):
        """PgBouncer turns clients away for a moment after its server has been down."""
        import psycopg

        while True:
            with suppress(psycopg.OperationalError):
                return self.sql("SELECT 1", url)
            time.sleep(0.05)

    def new_database(self, options="", pooled=False):
        name = f"test_{uuid.uuid4().hex}"
        self.sql(f"CREATE DATABASE {name} {options}")
        return f"{(self.pooled_url if pooled else self.url).rpartition('/')[0]}/{name}"


class Relay:
    """Passes connections on to the server at `url`. While `silent`, it swallows all bytes."""

    def __init__(self, url):
        self._server = urlsplit(url).hostname, urlsplit(url).port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._peers = {}
        self._ended, self._end = os.pipe()
        self._thread = threading.Thread(target=self._serve)
        self.silent = False
        self.port = self._listener.getsockname()[1]
        self.url = url.replace("{}:{}/".format(*self._server), f"127.0.0.1:{self.port}/")

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exc_info):
        os.close(self._end)
        self._thread.join()
        os.close(self._ended)
        for connection in (self._listener, *self._peers):
            connection.close()

    def hang_up(self):
        for connection in list(self._peers):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _serve(self):
        while True:
            source = select.select([self._ended, self._listener, *self._peers], [], [])[0][0]
            if source == self._ended:
                return
            if source is self._listener:
                client, server = source.accept()[0], socket.create_connection(self._server)
                self._peers |= {client: server, server: client}
            elif not self._pass_on(source):
                other = self._peers.pop(source)
                self._peers.pop(other).close()
                other.close()

    def _pass_on(self, source):
        with suppress(OSError):
            if (data := source.recv(65536)) and not self.silent:
                self._peers[source].sendall(data)
            return bool(data)
        return False
