"""Plots, the HTML report and the web page."""
