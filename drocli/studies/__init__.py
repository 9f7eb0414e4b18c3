"""The paper's experiments, on fresh samples from its own generators."""
