"""Brings the manifest of an older checkpoint up to the present format, one version at a time."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from feynkac.weights import effective_distinct, normalise

Manifest: TypeAlias = dict[str, Any]


def upgraded(manifest: Manifest) -> Manifest:
    """`manifest`, whose snapshot is decoded, as the present version would have written it."""
    while manifest["version"] in _FROM_VERSION:
        _FROM_VERSION[manifest["version"]](manifest)
        manifest["version"] += 1
    return manifest


def _from_version_1(manifest: Manifest) -> None:
    # The settings tell the samplers apart, since "kind" may name a user's subclass.
    identity, snapshot = manifest["identity"], manifest["snapshot"]
    if {"prior", "n_chains"} <= identity.keys():
        _chains_from_version_1(identity, snapshot)
    elif {"prior", "n_theta"} <= identity.keys() and snapshot["state"]:
        _swarm_from_version_1(snapshot["state"][0])
        summaries = snapshot["summaries"]  # the increments so far already hold their corrections
        summaries["log_z_correction"] = np.zeros(len(summaries["log_z"]))


def _chains_from_version_1(identity: dict[str, Any], snapshot: dict[str, Any]) -> None:
    """Version 2 lets chains be extended, and keeps the cloud from which they started."""
    for name in ("n_iterations", "n_warmup"):
        snapshot[name] = int(identity.pop(name))
    snapshot["n_planned"] = snapshot["n_iterations"]
    if snapshot["state"]:
        snapshot["state"][0]["origin"] = snapshot["trace"]["u"][-1].copy()


def _swarm_from_version_1(state: dict[str, Any]) -> None:
    """Version 2 keeps the θ-particles' ancestry. Of that, only who is a copy of whom is known."""
    population = state.pop("population")
    n = len(population["u"])
    families = np.unique(population["u"].sum(axis=1), return_inverse=True)[1]
    state["swarm"] = {
        "population": population,
        "ellipsoid": state.pop("proposal"),
        "evidence": state.pop("evidence"),
        "lineage": (np.array([np.arange(n), families]), np.zeros((2, n))),
        "is_settled": True,
    }
    if "log_weights" in state:
        state["weights"] = normalise(state["log_weights"])[0]
    if history := state.get("history"):
        values, weights = history["values"], history["weights"]
        sizes = list(map(effective_distinct, values.sum(axis=2), weights))
        history["sizes"] = np.outer(sizes, np.ones(values.shape[2]))


_FROM_VERSION: dict[int, Callable[[Manifest], None]] = {1: _from_version_1}
