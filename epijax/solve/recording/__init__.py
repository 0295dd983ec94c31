"""Following schedules, and accumulating peaks and integrals, as a solve advances.

- The **summaries** are the peaks, with their times, and the integrals of the continuous solution.
- A **schedule** is a parameter that changes at times known in advance, which are its **edges**.
- A **switch** is a comparison or a rounding within the rates. It **flips** when its result changes.
- A **delay** is a number that is zero, but has the derivative of the time of a jump in the rates.
  The solver's step times are not differentiated, so a gradient in the time of an edge or a flip
  comes from adding the first-order effect of its delay, which changes no value.
- An **impulse** is that effect on the state: the delay times the size of the jump in the rates.

`recorder.py` has the wrapper that does all this around a stepper; the other files are its parts.
"""
