"""Interventions for any model, of three kinds:

- `delayed`, `periodic`, `relaxed` and `fourier_step` write a schedule, to be given to any parameter;
- `distancing`, `isolation` and `vaccination` return a changed model;
- `groups` and `shielding` return a population.
"""

from stochepi.policies.interventions import distancing, isolation
from stochepi.policies.rollout import vaccination
from stochepi.policies.schedules import delayed, fourier_step, periodic, relaxed
from stochepi.policies.splitting import groups, shielding

__all__ = [
    "delayed",
    "distancing",
    "fourier_step",
    "groups",
    "isolation",
    "periodic",
    "relaxed",
    "shielding",
    "vaccination",
]
