"""Guards that watch code as it runs. Import them from `ftguard`."""
