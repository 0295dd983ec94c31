"""Designs, chunks, stores and executors. The engine runs any `Job` and knows no epidemiology."""
