"""The parts of demos/lander.py."""
