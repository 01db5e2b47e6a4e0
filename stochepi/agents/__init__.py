"""A model as Mesa agents, exact in continuous time. Subclass them for behaviour that no rate can express."""

from stochepi.agents.epidemic import Epidemic
from stochepi.agents.person import Person

__all__ = ["Epidemic", "Person"]
