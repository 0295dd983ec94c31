"""What the control command prints at the end."""

from epijax.engine.overview import overview as report

__all__ = ["report"]
