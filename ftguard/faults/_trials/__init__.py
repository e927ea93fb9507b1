"""What every kind of trial shares: its worker, putting state back, and following its lines."""
