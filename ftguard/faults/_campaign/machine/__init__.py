"""The machine level: real bit flips in a process that runs the call at full speed.

A host (`host`) traces three kinds of children (`children`), whose code is in `child`: a template
that loads the call, runners forked from it that make the call, and a referee that judges answers.
"""
