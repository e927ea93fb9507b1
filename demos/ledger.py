"""A ledger that is killed in mid-transfer, and comes back with every cent in its place.

python demos/ledger.py
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ftguard import Journal, idempotent_section


class Bank:
    def __init__(self, store, in_mid_transfer=lambda: None):
        self.ledger = ledger = Journal("ledger", {"balances": {}, "history": []}, store)

        @ledger.transaction
        def deposit(state, account, cents):
            state["balances"][account] = state["balances"].get(account, 0) + cents

        @ledger.transaction
        def transfer(state, reference, source, target, cents):
            deposit(source, -cents)
            in_mid_transfer()
            if state["balances"][source] < 0:
                raise ValueError(f"{source} cannot afford {cents}")
            deposit(target, cents)
            state["history"].append((reference, ledger.record(time.time)))
            return f"receipt {len(state['history'])}"

        self.deposit = deposit
        self.pay = idempotent_section(key="reference", store=store, name="pay")(transfer)


def crash(store):
    armed = []
    bank = Bank(store, lambda: armed and os.kill(os.getpid(), signal.SIGKILL))
    bank.deposit("ada", 1000)
    print("ada pays bob 300:", bank.pay("invoice-1", "ada", "bob", 300), flush=True)
    print("kill -9 after 200 more has left ada, and before it reaches bob", flush=True)
    armed.append(True)
    bank.pay("invoice-2", "ada", "bob", 200)


def main():
    with tempfile.TemporaryDirectory() as folder:
        store = str(Path(folder, "store.db"))
        subprocess.run([sys.executable, __file__, store], check=False)
        bank = Bank(store)
        with bank.ledger as ledger:
            print("after the restart:", ledger.state["balances"])
            print("invoice-1 is sent again:", bank.pay("invoice-1", "ada", "bob", 300))
            try:
                bank.pay("invoice-3", "ada", "bob", 5000)
            except ValueError as error:
                print("refused:", error)
            print("now:", ledger.state["balances"])
            print("after the first transaction:", ledger.replay(until=1)["balances"])
            return int(ledger.state["balances"] != {"ada": 700, "bob": 300})


if __name__ == "__main__":
    raise SystemExit(crash(sys.argv[1]) if sys.argv[1:] else main())
