"""Discontinuities whose times a solve must find: events, and switches in the rates.

- A **switch** is a comparison or a rounding within the rates, such as `I > limit`. It **flips**
  when its result changes. `switch_solver.py` ends the steps of the whole block around each flip.
- An **event** **fires** at listed times, or when its condition turns true. It moves people, or
  **assigns** values to parameters. `event_solver.py` handles each run's events at their own times:
  `events.py` says which events are due, `event_search.py` finds their times, and `cascade.py` fires
  them.
- A condition is made of **tests**, each of which compares two sides.
- The **gap** of a switch or a test is the difference of its sides, such as `I - limit`. The
  comparison changes its result as the gap passes zero. `crossing.py` finds where that happens
  within a step, for switches and events alike.
- An **instant** is a step so short, about 1e-10 of the solve, that a jump may lie within it.
- A **moment** is a time together with the floats next to it, which differ only by rounding.
- A **delay** is a number that is zero, but has the derivative of the time of a jump.
"""
