"""Does the reasoning contradict the answer? Each task's check reads the usual claims, and says no when in doubt."""

from wording.contradictions.clock import clock_contradicts
from wording.contradictions.counting import counting_contradicts
from wording.contradictions.jigsaw import jigsaw_contradicts

__all__ = ["clock_contradicts", "counting_contradicts", "jigsaw_contradicts"]
