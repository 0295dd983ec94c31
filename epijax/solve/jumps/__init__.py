"""Discontinuities whose times a solve must find: events, and switches in the rates."""
