"""A model as Mesa agents, exact in continuous time. Subclass them for behaviour that no rate can express.

From the top: `engine`; `epidemic` and `person`, the Mesa classes; `process`, one run; `events` and `direct`,
which decide what happens; `moves`; the three kinds of `sites`; and `prepared`, which all runs share,
with its `contact_terms` and `names`.
"""

from stochepi.agents.epidemic import Epidemic
from stochepi.agents.person import Person

__all__ = ["Epidemic", "Person"]
