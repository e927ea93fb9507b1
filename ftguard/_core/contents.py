"""The old names of `ftguard._core.objects`, until nothing imports them."""

from ftguard._core.objects import adapter_of_type
from ftguard._core.objects.adapter import refill_dict
from ftguard._core.objects.containers import refill_bytearray, refill_list, refill_set

__all__ = ["NO_CONTENT", "refill_bytearray", "refill_dict", "refill_list", "refill_set"]

NO_CONTENT = adapter_of_type(object)
