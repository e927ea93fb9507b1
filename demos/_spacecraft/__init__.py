"""The parts of the spacecraft demo."""
