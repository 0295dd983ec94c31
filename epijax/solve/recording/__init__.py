"""Following schedules, and accumulating peaks and integrals, as a solve advances."""
