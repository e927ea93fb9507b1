"""Isolated functions whose names lead to their guards."""

import os

from ftguard import watchdog

isolated = watchdog(60, isolate=True)


@isolated
def parent():
    return os.getppid()


@isolated
async def async_parent():
    return os.getppid()


class Thing:
    @isolated
    def parent(self):
        return os.getppid()

    @isolated
    @classmethod
    def class_parent(cls):
        return os.getppid()

    @staticmethod
    @isolated
    def static_parent():
        return os.getppid()
