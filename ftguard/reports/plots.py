"""Plots of the calculators' results. They need the analysis extra."""

from ftguard.reports._reliability_plots import plot_growth, plot_net

__all__ = ["plot_growth", "plot_net"]
