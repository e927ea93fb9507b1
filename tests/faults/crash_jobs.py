"""Jobs that a worker process can import without pytest."""

import asyncio
import ctypes
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count, takewhile

import ftguard

OLD, NEW = {"version": 1}, {"version": 2}


def write_old(folder):
    (folder / "data.json").write_text(json.dumps(OLD))


def is_old_or_new(folder):
    return json.loads((folder / "data.json").read_text()) in (OLD, NEW)


def save_plainly(folder):
    with open(folder / "data.json", "w") as file:
        file.write(json.dumps(NEW))


def save_in_one_line(folder):
    (folder / "data.json").write_text(json.dumps(NEW))


def save_by_rename(folder):
    with open(folder / "data.tmp", "w") as file:
        file.write(json.dumps(NEW))
    os.replace(folder / "data.tmp", folder / "data.json")


def sync(path):
    descriptor = os.open(path, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


def save_durably(folder, sync_file=True, sync_folder=True):
    (folder / "data.tmp").write_text(json.dumps(NEW))
    if sync_file:
        sync(folder / "data.tmp")
    os.replace(folder / "data.tmp", folder / "data.json")
    if sync_folder:
        sync(folder)


def new_text():
    return json.dumps(NEW)


def save_what_a_call_gives(folder):
    (folder / "data.json").write_text(new_text())


async def save_through_to_thread(folder):
    await asyncio.to_thread((folder / "data.json").write_text, json.dumps(NEW))


def save_in_pool(folder):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(time.sleep, 0.01)
        pool.submit((folder / "data.json").write_text, json.dumps(NEW))


def save_in_child(folder):
    subprocess.run(["sh", "-c", f"echo '{json.dumps(NEW)}' > data.json"], cwd=folder, check=True)


def save_in_fork(folder):
    if not os.fork():
        save_in_one_line(folder)
        os._exit(0)
    os.wait()


def save_in_c(folder):
    libc = ctypes.CDLL(None)
    libc.fopen.restype = ctypes.c_void_p
    file = ctypes.c_void_p(libc.fopen(bytes(folder / "data.json"), b"w"))
    libc.fputs(json.dumps(NEW).encode(), file)
    libc.fclose(file)


async def save_async(folder):
    save_in_one_line(folder)


def save_in_thread(folder):
    thread = threading.Thread(target=save_in_one_line, args=[folder])
    thread.start()
    thread.join()


def with_lock_file(folder):
    (folder / "lock").mkdir()
    (folder / "lock").rmdir()
    return os.getpid()


def waits_for_lock_file(folder):
    while (folder / "lock").exists():
        time.sleep(0.01)
    with_lock_file(folder)


def exits_on_lock_file(folder):
    if (folder / "lock").exists():
        sys.exit(3)
    with_lock_file(folder)


def loop():
    total = 0
    for number in range(500):
        total += number
    return total


def append_line(path, text):
    """As a server elsewhere would take it: whole or not at all, and for good."""
    os.symlink(str(text), f"{path}.{len(lines(path))}")
    sync(path.parent)


def lines(path):
    links = map(f"{path}.{{}}".format, count())
    return list(map(os.readlink, takewhile(os.path.islink, links)))


def store_in(folder):
    """The server, if a test has named one, or else the default store; and a name of its own."""
    url = folder / "url"
    store = ftguard.durable.PostgresStore(url.read_text(), grace=0.1) if url.exists() else None
    return {"store": store, "name": folder.parent.name}


def summing(folder, ballast=0):
    @ftguard.checkpointed(key=lambda: "sum", keep=2, **store_in(folder))
    def add_up():
        state = {"seen": [], "ballast": b"\1" * ballast}
        for number in ftguard.checkpoints(range(3), state, every=1):
            state["seen"].append(number)
            append_line(folder / "work", number)
        return state["seen"]

    return add_up()


def charging(folder):
    def look_up(order):
        return "receipt" if order in lines(folder / "charges") else ftguard.durable.RERUN

    @ftguard.idempotent_section(key="order", in_doubt=look_up, **store_in(folder))
    def charge(order):
        append_line(folder / "charges", order)
        return "receipt"

    return charge("a")


def open_bank(folder):
    bank = ftguard.Journal(state={"a": 10, "b": 0}, snapshot_every=2, **store_in(folder))

    @bank.transaction
    def move(state):
        state["a"] -= 1
        state["b"] += 1

    return bank, move


def banking(folder):
    bank, move = open_bank(folder)
    with bank:
        while bank.state["b"] < 3:
            move()
            append_line(folder / "acknowledged", bank.state["b"])
        return dict(bank.state)
