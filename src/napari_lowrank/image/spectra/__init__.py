"""Spectra that are no picture: tables, line scans, several band axes, and a result's factors."""
