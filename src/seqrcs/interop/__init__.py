"""Adapters for scikit-learn, pyMOR and PySensors. Each submodule needs its own package."""
