"""Hear one scene a thousand times, and compare the scatter of the answers with their error bars."""

import numpy as np

import sfd_keras as sfd

microphones, frequency = sfd.paper_array(), 500.0
source = np.array([0.3, -0.2, 0.1])

distance = np.linalg.norm(microphones - source, axis=1)
clean = np.exp(-2j * np.pi * frequency / 343 * distance) / (4 * np.pi * distance)
noise = np.random.default_rng(0).normal(size=(1000, 64, 2)) @ [1, 1j]

result = sfd.decompose(clean + 0.005 * noise, microphones, frequency, sources=1, method="gridless")
print("scatter (mm):  ", (1e3 * result.positions[:, 0].std(axis=0)).round(2))
print("error bar (mm):", (1e3 * result.position_std[:, 0].mean(axis=0)).round(2))
