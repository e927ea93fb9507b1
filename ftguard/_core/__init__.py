"""What every guard is built from: wrapping, drivers, snapshots, the clock."""
