"""Control of our own child processes on Linux x86-64: tracing, registers, memory and filters."""
