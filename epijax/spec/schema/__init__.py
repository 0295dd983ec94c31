"""What may be written in a spec: its tables and keys, validated without a model."""
