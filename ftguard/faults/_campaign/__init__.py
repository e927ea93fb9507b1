"""Campaigns: many runs of one call, each with an upset at one executed line."""
