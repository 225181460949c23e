"""The recipes that make authcore's trained weights and calibrations. See docs/training.md."""
