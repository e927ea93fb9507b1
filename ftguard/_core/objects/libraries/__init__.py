"""Adapters for other libraries: one file each, named as the library's package is.

A file is imported when a class from its package, or derived from one, is first met, so the program
has imported the library by then. It defines `adapter_for(cls)`, which returns an `Adapter`, or
None for a class that the general rules serve.
"""
