"""Guards that run code more than once. Import them from `ftguard`."""
